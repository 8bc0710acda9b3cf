"""The alignment step of training: the posterior of each position of a chain at each frame."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import NEG_INF, safe_log, zero_padding
from robustasr.hmm.conversions import from_bands, to_bands, to_matrix
from robustasr.hmm.durations import Durations, graph_of
from robustasr.hmm.passes import last_frames
from robustasr.hmm.transitions import Banded
from robustasr.hmm.trellis import Network, Trellis


class Usage(NamedTuple):
    """How well a batch fits its chains, and how often it uses each of their scores."""

    score: Tensor
    """`(batch,)`: each sequence's log-likelihood or best path's score; zero for a given path."""
    counts: Tensor
    """The expected number of uses of each score in `ChainPass.network`, in the same shape."""
    durations: Tensor | None = None
    """`(batch, positions, max_duration)` expected counts of stays; None without durations."""


class ChainPass(NamedTuple):
    """The chains of a batch, and the way in which one training pass aligns the frames with them."""

    lengths: Tensor
    """`(batch,)`: the number of frames in each sequence."""
    network: Tensor
    """`(bands + 2, positions, batch)` log scores: the bands of arcs, then initial, then final."""
    path: Tensor | None
    """`(batch, frames)` positions that fix the alignment, as in a flat start; None to search."""
    offsets: Sequence[int]
    """For each band of arcs, the number of positions that its arcs move forward."""
    best: bool
    """Whether only the best path counts (Viterbi training) rather than all paths (Baum-Welch)."""
    ruled_out: Tensor | None = None
    """A `(batch, frames, positions)` mask, true where a frame is known to be in another state."""
    durations: Durations | None = None
    """The duration scores of the positions, in a hidden semi-Markov model."""

    def occupancy(self, scores: Tensor) -> tuple[Tensor, Usage]:
        """Turn `(batch, frames, positions)` log emission scores into posteriors and a `Usage`.

        The posteriors have the shape of the scores, and are zero on padding.
        """
        if self.path is not None:
            nothing = Usage(torch.zeros_like(scores[:, 0, 0]), torch.zeros_like(self.network))
            return zero_padding(_one_hot(self.path, scores), self.lengths), nothing
        if self.ruled_out is not None:
            scores = scores.masked_fill(self.ruled_out, NEG_INF)
        if self.durations is not None:
            return self._with_durations(scores, self.durations)
        arcs = from_bands(self.network[:-2].to(scores), tuple(self.offsets))
        trellis = Trellis(scores.permute(1, 2, 0), Network(arcs, *self.network[-2:]), self.lengths)
        if self.best:
            score, path = trellis.best_path()
            posteriors = _one_hot(path, scores).mT
            forward = safe_log(posteriors)
        else:
            score, forward, posteriors = trellis.smooth()
        last = posteriors.gather(0, last_frames(posteriors, self.lengths))
        used = arcs.counts(forward[:-1], posteriors[1:].to(forward)).to(last)
        if arcs.offsets != tuple(self.offsets) or used.shape[2] != len(scores):
            # `from_bands` chose another form, or merged equal matrices, so convert the counts back
            # to the chain's bands. Counts of a merged matrix are already summed over the batch:
            # they go to the first sequence, and the others get zeros.
            used = to_bands(to_matrix(arcs.map(lambda _: used), 0.0), self.offsets, 0.0)
            used = torch.nn.functional.pad(used, (0, len(scores) - used.shape[2]))
        return posteriors.permute(2, 0, 1), Usage(score, torch.cat([used, posteriors[:1], last]))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _with_durations(self, scores: Tensor, durations: Durations) -> tuple[Tensor, Usage]:
        """`occupancy` with durations: all the counts are found as derivatives of the score."""
        leaves = [x.detach().clone().requires_grad_() for x in (scores, self.network, durations[0])]
        emissions, network, own = leaves
        graph = graph_of(Network(Banded(network[:-2], tuple(self.offsets)), *network[-2:]))
        graph, lengths = Durations(own, durations.open_end).spell_out(graph), self.lengths.clone()
        run = graph.viterbi if self.best else graph.posteriors
        score = run(emissions, lengths)[0]
        posteriors, *counts = torch.autograd.grad(score, leaves, torch.ones_like(score))
        return posteriors, Usage(score.detach(), *counts)


def _one_hot(path: Tensor, scores: Tensor) -> Tensor:
    """Encode `path` one-hot on a new last axis of size `scores.shape[2]`; -1 gives all zeros."""
    return (path[..., None] == torch.arange(scores.shape[2], device=scores.device)).to(scores)
