"""Test conditions, scores, tables and plots."""

from robustasr.evaluation.conditions import Condition, grid
from robustasr.evaluation.experiments import compare, evaluate
from robustasr.evaluation.report import write_report
from robustasr.evaluation.scores import Score

__all__ = ["Condition", "Score", "compare", "evaluate", "grid", "write_report"]
