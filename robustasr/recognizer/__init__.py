"""The recogniser, the systems that configure it, its results and its model file."""

from robustasr._runtime.results import Alternative, Candidate, Event, Result, Sentence, Word
from robustasr.recognizer.adapting import adapt
from robustasr.recognizer.options import System
from robustasr.recognizer.part_options import ModelOptions
from robustasr.recognizer.recognizer import Recognizer
from robustasr.recognizer.stream import Stream
from robustasr.recognizer.system import SYSTEMS, load_system
from robustasr.recognizer.trainable import Trainable

__all__ = [
    "SYSTEMS",
    "Alternative",
    "Candidate",
    "Event",
    "ModelOptions",
    "Recognizer",
    "Result",
    "Sentence",
    "Stream",
    "System",
    "Trainable",
    "Word",
    "adapt",
    "load_system",
]
