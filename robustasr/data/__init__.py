"""Audio files, corpora, noise, channels and feature files."""

from robustasr.data.audio import read_audio, stream_audio
from robustasr.data.channels import convolve, impulse_response
from robustasr.data.corpus import load_corpus
from robustasr.data.features import read_htk, write_htk
from robustasr.data.noise import Noise, mix
from robustasr.data.utterance import Corpus, Utterance

__all__ = [
    "Corpus",
    "Noise",
    "Utterance",
    "convolve",
    "impulse_response",
    "load_corpus",
    "mix",
    "read_audio",
    "read_htk",
    "stream_audio",
    "write_htk",
]
