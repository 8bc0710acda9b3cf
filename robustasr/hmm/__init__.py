"""Hidden Markov models: inference on any emission scores, and four families of model.

The families are `GaussianHMM`, `DiscreteHMM`, `MultilabelHMM` and `SemicontinuousHMM`. Each object
is a bank: one model or several, such as one for each word, that are scored together. In shapes, B
is the number of sequences, T the number of frames, and S the number of states in the whole bank.
"""

from robustasr.hmm.emissions import Emissions
from robustasr.hmm.families import DiscreteHMM, MultilabelHMM, SemicontinuousHMM
from robustasr.hmm.gaussian import GaussianHMM
from robustasr.hmm.inference import ForwardBackward, Viterbi
from robustasr.hmm.model import HMM
from robustasr.hmm.reestimation import History
from robustasr.hmm.state_graph import StateGraph
from robustasr.hmm.topology import Topology

__all__ = [
    "HMM",
    "DiscreteHMM",
    "Emissions",
    "ForwardBackward",
    "GaussianHMM",
    "History",
    "MultilabelHMM",
    "SemicontinuousHMM",
    "StateGraph",
    "Topology",
    "Viterbi",
]
