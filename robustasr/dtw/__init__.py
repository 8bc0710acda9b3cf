"""Dynamic time warping, its soft form, and recognition by templates."""

from robustasr.dtw.alignment import DTW
from robustasr.dtw.soft import SoftDTW
from robustasr.dtw.templates import Templates

__all__ = ["DTW", "SoftDTW", "Templates"]
