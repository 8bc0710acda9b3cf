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
    """The HMMs of all the words, joined into one network with sparse transitions."""

    network: Network
    states: Tensor
    """`(positions,)`: the column of the state scores that each position of the network takes."""

    def trellis(self, state_scores: Tensor, lengths: Tensor) -> Trellis:
        """The trellis of `(batch, frames, states)` scores with `(batch,)` lengths in frames."""
        emissions = state_scores.permute(1, 2, 0).index_select(1, self.states)
        return Trellis(emissions, self.network, lengths)


def word_loop(topology: Topology, insertion_penalty: float = 0.0) -> WordNetwork:
    """The network of any words in any order, with optional silence.

    Each word costs `insertion_penalty` nats, and silence costs nothing extra.

    Raises:
        InputError: If the models are ergodic, and so have no last state to leave from.
    """
    if topology.kind == "ergodic":
        raise InputError("ergodic models cannot be joined into word strings")
    owner = topology.owner
    states = torch.arange(topology.num_states, device=owner.device)
    entries = states == topology.first[owner]
    moves = log_distributions(topology.log_transitions).T
    last = entries.roll(-1)
    leave = moves[1].masked_fill(~last, NEG_INF)
    enter = topology.log_initial - insertion_penalty * (owner < len(topology.sizes))
    # `Looped` takes one row of `(states,)` log weights for each move within a model (stay, go to
    # the next state, perhaps skip one), and then two for the hub that joins the models: leaving a
    # last state for the hub, and entering a first state from it.
    rows = [moves[0], moves[1].masked_fill(last, NEG_INF), *moves[2:], leave, enter]
    transitions = Looped(torch.stack(rows)[..., None], topology.steps)
    return WordNetwork(Network(transitions, enter[:, None], leave[:, None]), states)
