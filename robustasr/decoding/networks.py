"""The word loop: any whole words in any order, as one trellis that a loss can sum over."""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF
from robustasr.errors import InputError
from robustasr.hmm.forbidden import log_distributions
from robustasr.hmm.topology import Topology
from robustasr.hmm.transitions import Looped
from robustasr.hmm.trellis import Network, Trellis


class WordNetwork(NamedTuple):
    """Words side by side in one sparse topology."""

    network: Network
    states: Tensor
    """`(positions,)`: the state of the bank at each position."""

    def trellis(self, state_scores: Tensor, lengths: Tensor) -> Trellis:
        """Run `(batch, frames, states)` scores through the network."""
        emissions = state_scores.permute(1, 2, 0).index_select(1, self.states)
        return Trellis(emissions, self.network, lengths)


def word_loop(topology: Topology, insertion_penalty: float = 0.0) -> WordNetwork:
    """Any words in any order, with optional silence; each word costs `insertion_penalty`."""
    if topology.kind == "ergodic":
        raise InputError("ergodic models cannot be joined into word strings")
    owner = topology.owner
    states = torch.arange(topology.num_states, device=owner.device)
    entries = states == topology.first[owner]
    moves = log_distributions(topology.log_transitions).T
    last = entries.roll(-1)
    leave = moves[1].masked_fill(~last, NEG_INF)
    enter = topology.log_initial - insertion_penalty * (owner < len(topology.sizes))
    rows = [moves[0], moves[1].masked_fill(last, NEG_INF), *moves[2:], leave, enter]
    transitions = Looped(torch.stack(rows)[..., None], topology.steps)
    return WordNetwork(Network(transitions, enter[:, None], leave[:, None]), states)
