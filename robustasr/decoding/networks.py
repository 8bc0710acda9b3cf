"""The word loop: any whole words in any order, as one trellis that a GPU can search exactly."""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF
from robustasr.errors import InputError
from robustasr.hmm.topology import Topology
from robustasr.hmm.transitions import Looped
from robustasr.hmm.trellis import Network, Trellis

_MAX_CELLS = 2**26


class Segment(NamedTuple):
    """A word on the best path, from frame `start` up to `end`."""

    label: int
    start: int
    end: int


class WordNetwork(NamedTuple):
    """Words side by side in one sparse topology."""

    network: Network
    states: Tensor
    """`(positions,)`: the state of the bank at each position."""
    labels: Tensor
    """The word that each position belongs to; -1 in silence."""
    entries: Tensor
    """Whether a position is the first of its word."""

    def trellis(self, state_scores: Tensor, lengths: Tensor) -> Trellis:
        """Run `(batch, frames, states)` scores through the network."""
        emissions = state_scores.permute(1, 2, 0).index_select(1, self.states)
        return Trellis(emissions, self.network, lengths)

    def decode(self, state_scores: Tensor, open_end: bool = False) -> tuple[list[Segment], Tensor]:
        """The words in `(frames, states)` scores, and the state of the bank at each frame.

        With `open_end` the speech may go on past the last frame. No path gives no words.
        """
        frames = len(state_scores)
        if frames * len(self.states) > _MAX_CELLS:
            raise InputError(
                f"{frames} frames by {len(self.states)} states are more than can be searched at "
                "once; cut the recording into shorter pieces"
            )
        ending = torch.zeros_like(self.network.final) if open_end else self.network.final
        search = self._replace(network=self.network._replace(final=ending))
        lengths = torch.tensor([frames], device=state_scores.device)
        path = search.trellis(state_scores[None], lengths).best_path()[1][:, 0]
        if path[0] < 0:
            return [], path
        labels = self.labels[path]
        moved = torch.cat([path.new_ones(1, dtype=torch.bool), path[1:] != path[:-1]])
        cuts = (moved & (self.entries[path] | (labels < 0))).nonzero()[:, 0].tolist()
        spans = zip(labels[cuts].tolist(), cuts, [*cuts[1:], frames], strict=True)
        return [Segment(*span) for span in spans if span[0] >= 0], self.states[path]


def word_loop(topology: Topology, insertion_penalty: float = 0.0) -> WordNetwork:
    """Any words in any order, with optional silence; each word costs `insertion_penalty`."""
    if topology.kind == "ergodic":
        raise InputError("ergodic models cannot be joined into word strings")
    owner = topology.owner
    states = torch.arange(topology.num_states, device=owner.device)
    labels = owner.masked_fill(owner == len(topology.sizes), -1)
    entries = states == topology.first[owner]
    moves = topology.log_transitions.log_softmax(-1).T
    last = entries.roll(-1)
    leave = moves[1].masked_fill(~last, NEG_INF)
    enter = topology.log_initial - insertion_penalty * (labels >= 0)
    rows = [moves[0], moves[1].masked_fill(last, NEG_INF), *moves[2:], leave, enter]
    transitions = Looped(torch.stack(rows)[..., None], topology.steps)
    return WordNetwork(
        Network(transitions, enter[:, None], leave[:, None]), states, labels, entries
    )
