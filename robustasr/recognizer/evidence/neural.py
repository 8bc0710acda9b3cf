"""Evidence from the neural hybrid."""

from collections.abc import Sequence

from robustasr.frontend import Frontend
from robustasr.hmm.neural import NeuralHMM
from robustasr.hmm.topology import Topology
from robustasr.recognizer.evidence.hmms import HMMEvidence, check_size
from robustasr.recognizer.options import NeuralOptions, System


class NeuralEvidence(HMMEvidence):
    """A front-end, and HMMs whose state scores come from a network."""

    by_gradients = True

    @classmethod
    def serves(cls, system: System) -> bool:
        return system.model.type == "neural"

    @classmethod
    def build_model(
        cls, options: NeuralOptions, frontend: Frontend, sizes: Sequence[int], limit: int
    ) -> NeuralHMM:
        channels, layers = options.channels, options.layers
        check_size(sizes, channels * (3 * channels * layers + sum(sizes)), limit)
        topology = Topology(sizes, options.topology, options.silence_states, 1e-3)
        return NeuralHMM(topology, frontend.dim, channels, layers)
