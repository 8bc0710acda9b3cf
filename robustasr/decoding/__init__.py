"""From state scores to words. Nothing here knows of waveforms, or of what made the scores."""

from robustasr._runtime.results import Alternative, Result, Word
from robustasr.decoding.ctc import CTCDecoder

__all__ = ["Alternative", "CTCDecoder", "Result", "Word"]
