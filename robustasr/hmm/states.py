"""Asking a bank of models for the states behind some sequences."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from robustasr._tensor import NEG_INF, NEVER, precise, resolve_lengths
from robustasr.errors import check_range
from robustasr.hmm.bank import Bank
from robustasr.hmm.durations import Durations
from robustasr.hmm.inference import BestPath, Posteriors
from robustasr.hmm.sequences import Array, Integers, Sequences, as_tensor
from robustasr.hmm.topology import Chain
from robustasr.hmm.transitions import to_matrix
from robustasr.hmm.trellis import Trellis


class Filtered(NamedTuple):
    """What `filter` knows after a frame. Pass it back with the next one."""

    log_likelihood: Tensor
    """`(B,)`, of all the frames so far. It is summed in float64 where the device has that."""
    probabilities: Tensor
    """`(B, S)`: of each state at this frame, given the frames so far."""
    prediction: Tensor
    """The log scores of the next frame's states, for the next call."""


class StateBank(Bank):
    """A bank that also tells which states it went through.

    States are numbered through the whole bank: those of the first model, then those of the next,
    then any of silence. All these methods take the same three arguments:

    - `features`: padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences.
    - `lengths`: `(B,)`, for padded features.
    - `labels`: `(B,)`, the model of each sequence; only a bank of several needs them.
    """

    def decode(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> BestPath:
        """Find the most likely states of each sequence, by the Viterbi algorithm.

        Returns:
            The `score` `(B,)` of each best path, and its states, `path` `(B, T)`. Padding has
            the state -1, and so has a sequence that no path explains.

        Examples:
            >>> from robustasr.hmm import GaussianHMM
            >>> sticky = [[0.9, 0.1], [0.1, 0.9]]
            >>> model = GaussianHMM.from_parameters([0.5, 0.5], sticky, [[0], [5]], [[1], [1]])
            >>> model.decode([0.2, -0.4, 5.1, 4.8]).path
            tensor([[0, 0, 1, 1]])
        """
        with torch.no_grad():
            trellis, chain, frames = self._trellis(features, lengths, labels)
        score, path = trellis.best_path()
        return BestPath(score, _states(chain, path.T)[:, :frames])

    def posteriors(
        self,
        features: Sequences,
        lengths: Integers | None = None,
        labels: Integers | None = None,
        *,
        differentiable: bool = False,
    ) -> Posteriors:
        """Find how likely each state is at each frame, given the whole sequence.

        Args:
            differentiable: Whether the posteriors carry a gradient too, which is slower.

        Returns:
            The `log_likelihood` `(B,)`, and the `posteriors` `(B, T, S)`, zero on padding.
        """
        trellis, chain, frames = self._trellis(features, lengths, labels)
        score, _, shares = trellis.smooth(differentiable)
        return Posteriors(score, self._by_state(chain, shares.permute(2, 0, 1))[:, :frames])

    @torch.no_grad()
    def transition_counts(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> Tensor:
        """Find how often each move is expected to have been made in each sequence.

        Returns:
            `(B, S, S)` counts, from the state of the row to that of the column. With
            durations, a move is what follows a whole stay.
        """
        trellis, chain, _ = self._trellis(features, lengths, labels)
        moves = to_matrix(trellis.transition_counts(), 0.0)
        return self._by_state(chain, self._by_state(chain, moves).mT).mT

    @torch.no_grad()
    def sample_paths(
        self,
        features: Sequences,
        lengths: Integers | None = None,
        labels: Integers | None = None,
        *,
        count: int = 1,
        generator: Generator | None = None,
    ) -> Tensor:
        """Draw state paths from their posterior, by forward filtering and backward sampling.

        Args:
            count: How many paths to draw for each sequence.
            generator: The source of randomness, on the model's device.

        Returns:
            `(count, B, T)` states; -1 on padding.
        """
        check_range("count", count, 1, 2**31)
        trellis, chain, frames = self._trellis(features, lengths, labels)
        paths = trellis.sample(count, generator).T.unflatten(0, (count, len(chain.states)))
        return _states(chain, paths)[..., :frames]

    def filter(
        self, frame: Array, previous: Filtered | None = None, labels: Integers | None = None
    ) -> Filtered:
        """Update the belief about the state with one more frame, as it arrives.

        Args:
            frame: `(dim,)`, or `(B, dim)` for several series side by side.
            previous: The result for the frame before; None at the start.
            labels: `(B,)`, the model of each series; only a bank of several needs them.

        Examples:
            >>> from robustasr.hmm import GaussianHMM
            >>> sticky = [[0.9, 0.1], [0.1, 0.9]]
            >>> model = GaussianHMM.from_parameters([0.5, 0.5], sticky, [[0], [5]], [[1], [1]])
            >>> belief = None
            >>> for value in (0.2, -0.4, 5.1):
            ...     belief = model.filter([value], belief)
            >>> belief.probabilities.argmax(1)
            tensor([1])
        """
        like = self.topology.log_initial
        frames = as_tensor(frame, like, self.takes_symbols)
        frames = frames.reshape(-1, 1, 1 if self.dim == 1 or not frames.ndim else frames.shape[-1])
        with torch.set_grad_enabled(torch.is_grad_enabled() and frames.requires_grad):
            trellis, chain, _ = self._trellis(frames, None, labels)
            arcs, initial, _ = trellis.network
            going_on, ending = _hazards(self.topology.durations(chain.states), initial)
            # A row for each number of frames that a stay has lasted; one row without durations.
            before = pad(initial[None], (0, 0, 0, 0, 0, len(ending) - 1), value=NEG_INF)
            if previous is not None:
                before = previous.prediction.unflatten(0, before.shape[:2])
            scores = trellis.emissions[0] + before
            gain = scores.logsumexp((0, 1))
            scores = (scores - gain).masked_fill(gain == NEG_INF, NEG_INF).clamp_min(NEVER)
            total = precise(gain) + (0 if previous is None else previous.log_likelihood)
            arcs = arcs.map(lambda weights: weights.clamp_min(NEVER))
            entering = arcs.autograd_step((scores + ending).logsumexp(0), False)
            prediction = torch.cat([entering[None], scores[:-1] + going_on]).flatten(0, 1)
            prediction = prediction.masked_fill(prediction < NEVER / 2, NEG_INF)
            shares = scores.exp().sum(0).T[:, None]
            return Filtered(total, self._by_state(chain, shares)[:, 0], prediction)

    def _trellis(
        self, features: Sequences, lengths: Integers | None, labels: Integers | None
    ) -> tuple[Trellis, Chain, int]:
        """Also the number of frames, since a trellis has at least one."""
        values, sizes = self.padded(features, lengths)
        scores, sizes = self.state_scores(values, sizes), resolve_lengths(values, sizes)
        words, counts = self.word_strings(labels, None, sizes)
        single = words.shape[1] == 1
        chain = (
            self.topology.word_chains().rows(words[:, 0])
            if single
            else self.topology.chain(words, counts)
        )
        scores = pad(scores, (0, 0, 0, int(not scores.shape[1])))
        return self.chain_trellis(scores, sizes, chain), chain, values.shape[1]

    def _by_state(self, chain: Chain, values: Tensor) -> Tensor:
        """`(B, any, positions)` summed into `(B, any, S)`."""
        totals = values.new_zeros(*values.shape[:2], self.topology.num_states)
        return totals.scatter_add(2, chain.states[:, None].expand_as(values), values)


def _hazards(durations: Durations | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The log probability that a stay which has lasted 1, 2, ... frames goes on, and that it ends.

    They are `(longest - 1, positions, B)` and `(longest, positions, B)`. Without durations every
    stay ends after one frame, and the transitions say whether the same state follows.
    """
    if durations is None:
        return like.new_zeros(0, 1, 1), like.new_zeros(1, 1, 1)
    exactly, at_least = durations.scores.clamp_min(NEVER), durations.at_least()
    return at_least.diff(dim=2).permute(2, 1, 0), (exactly - at_least).permute(2, 1, 0)


def _states(chain: Chain, positions: Tensor) -> Tensor:
    """`(..., B, T)` positions in a chain as states of the bank."""
    states = chain.states.expand(*positions.shape[:-1], -1)
    return states.gather(-1, positions.clamp_min(0)).masked_fill(positions < 0, -1)
