"""Fitting models of clean speech to noise and channels: PMC, E-CMN/PMC and VTS."""

from robustasr.adaptation.combination import Gaussian, pmc, vts
from robustasr.adaptation.compensator import Compensator
from robustasr.adaptation.environment import estimate_noise, speech_level
from robustasr.adaptation.models import adapt_model
from robustasr.adaptation.space import CepstralSpace, cepstral_space

__all__ = [
    "CepstralSpace",
    "Compensator",
    "Gaussian",
    "adapt_model",
    "cepstral_space",
    "estimate_noise",
    "pmc",
    "speech_level",
    "vts",
]
