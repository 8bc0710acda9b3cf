"""Features to weights over codewords."""

from robustasr.vq.codebook import train_codebook
from robustasr.vq.labelers import GaussianLabeler, Labeler

__all__ = ["GaussianLabeler", "Labeler", "train_codebook"]
