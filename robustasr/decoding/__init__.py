"""Searches that turn the scores of states or tokens into words, with their times and measures.

The searches do not depend on which model made the scores.
"""

from robustasr._runtime.results import Alternative, Result, Word
from robustasr.decoding.ctc import CTCDecoder

__all__ = ["Alternative", "CTCDecoder", "Result", "Word"]
