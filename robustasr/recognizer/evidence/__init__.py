"""The kinds of evidence: whatever turns waveforms into scores. A new kind is a new file."""

from robustasr.recognizer.evidence.base import MAX_PARAMETERS, Evidence
from robustasr.recognizer.evidence.codebooks import CodebookEvidence
from robustasr.recognizer.evidence.commands import CommandEvidence
from robustasr.recognizer.evidence.compensated import CompensatedEvidence
from robustasr.recognizer.evidence.gaussian import GaussianEvidence
from robustasr.recognizer.evidence.neural import NeuralEvidence
from robustasr.recognizer.evidence.phones import CodebookPhones, CompensatedPhones, GaussianPhones
from robustasr.recognizer.evidence.templates import TemplateEvidence
from robustasr.recognizer.options import System

__all__ = ["MAX_PARAMETERS", "Evidence", "kind_of"]

_KINDS: tuple[type[Evidence], ...] = (
    CompensatedPhones,
    GaussianPhones,
    CodebookPhones,
    CommandEvidence,
    CompensatedEvidence,
    GaussianEvidence,
    CodebookEvidence,
    NeuralEvidence,
    TemplateEvidence,
)
"""The more particular kinds come first."""


def kind_of(system: System) -> type[Evidence]:
    """The kind of evidence that a system describes."""
    return next(kind for kind in _KINDS if kind.serves(system))
