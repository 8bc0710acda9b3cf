"""Inference about the hidden states of a bank: best paths, posteriors and filtering."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from robustasr._tensor import NEG_INF, NEVER, precise, resolve_lengths
from robustasr.errors import check_range
from robustasr.hmm.bank import Bank
from robustasr.hmm.conversions import to_matrix
from robustasr.hmm.durations import Durations
from robustasr.hmm.inference import BestPath, Posteriors
from robustasr.hmm.sequences import Array, Integers, Sequences, as_tensor
from robustasr.hmm.topology import Chain
from robustasr.hmm.trellis import Trellis


class Filtered(NamedTuple):
    """The result of `filter` after one frame. Pass it back to `filter` with the next frame."""

    log_likelihood: Tensor
    """`(B,)`: the log-likelihood of all the frames so far, in float64 if the device has it."""
    probabilities: Tensor
    """`(B, S)`: the probability of each state at this frame, given the frames so far."""
    prediction: Tensor
    """The log scores of the states at the next frame, which the next call starts from."""


class StateBank(Bank):
    """A bank that can also infer which states a sequence went through.

    States are numbered through the whole bank: the first model's states, then the next model's, and
    last the states of the silence model, if there is one.
    """

    def decode(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> BestPath:
        """Find the most likely states of each sequence, by the Viterbi algorithm.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.

        Returns:
            The log `score` `(B,)` of each best path, and its states, `path` `(B, T)`. The state is
            -1 on padding, and throughout a sequence that no path explains.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models.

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
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.
            differentiable: Whether the posteriors carry a gradient, as the log-likelihood does.
                This is slower.

        Returns:
            The `log_likelihood` `(B,)`, and the `posteriors` `(B, T, S)`, zero on padding.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models. Also if `differentiable` is asked of a model with `max_duration`.
        """
        trellis, chain, frames = self._trellis(features, lengths, labels)
        score, _, shares = trellis.smooth(differentiable)
        return Posteriors(score, self._by_state(chain, shares.permute(2, 0, 1))[:, :frames])

    @torch.no_grad()
    def transition_counts(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> Tensor:
        """Find the expected number of times that each sequence makes each transition.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.

        Returns:
            `(B, S, S)` counts of moves from the row's state to the column's state. With
            `max_duration`, a transition is counted only where a whole stay in a state ends.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models.
        """
        trellis, chain, _ = self._trellis(features, lengths, labels)
        moves = to_matrix(trellis.transition_counts(), 0.0)
        # `moves` is `(B, from position, to position)`; sum each of the two axes by state.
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
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.
            count: How many paths to draw for each sequence.
            generator: The source of randomness, on the model's device.

        Returns:
            `(count, B, T)` states; -1 on padding.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models. Also if `count` is less than 1.
        """
        check_range("count", count, 1, 2**31)
        trellis, chain, frames = self._trellis(features, lengths, labels)
        paths = trellis.sample(count, generator).T.unflatten(0, (count, len(chain.states)))
        return _states(chain, paths)[..., :frames]

    def filter(
        self, frame: Array, previous: Filtered | None = None, labels: Integers | None = None
    ) -> Filtered:
        """Update the probabilities of the states with one more frame, as the frames arrive.

        Args:
            frame: `(dim,)`, or `(B, dim)` for one frame of each of several series.
            previous: The result for the frame before; None for the first frame.
            labels: `(B,)`, the index of each series' model. Only a bank of several models needs
                them.

        Returns:
            The `log_likelihood` of the frames so far, and the `probabilities` of the states. Pass
            the whole result as `previous` with the next frame.

        Raises:
            InputError: If the frame does not fit the model, or if the labels are out of range, not
                one for each series, or missing for a bank of several models.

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
            # `before` and `scores` are `(max_duration, positions, B)`. Row d holds the paths whose
            # present stay began d frames ago. Without durations there is one row.
            before = pad(initial[None], (0, 0, 0, 0, 0, len(ending) - 1), value=NEG_INF)
            if previous is not None:
                before = previous.prediction.unflatten(0, before.shape[:2])
            scores = trellis.emissions[0] + before
            gain = scores.logsumexp((0, 1))
            scores = (scores - gain).masked_fill(gain == NEG_INF, NEG_INF).clamp_min(NEVER)
            total = precise(gain) + (0 if previous is None else previous.log_likelihood)
            arcs = arcs.map(lambda weights: weights.clamp_min(NEVER))
            # A stay that ends makes a transition into row 0; one that goes on moves down a row.
            entering = arcs.autograd_step((scores + ending).logsumexp(0), False)
            prediction = torch.cat([entering[None], scores[:-1] + going_on]).flatten(0, 1)
            prediction = prediction.masked_fill(prediction < NEVER / 2, NEG_INF)
            shares = scores.exp().sum(0).T[:, None]
            return Filtered(total, self._by_state(chain, shares)[:, 0], prediction)

    def _trellis(
        self, features: Sequences, lengths: Integers | None, labels: Integers | None
    ) -> tuple[Trellis, Chain, int]:
        """Check the arguments, and build the trellis of each sequence with its own model.

        Returns:
            The trellis, the chain that maps its positions to states of the bank, and the number of
            frames T. A trellis has at least one frame even if T is zero, so callers cut their
            results to T frames.
        """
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
        """Sum `(B, N, positions)` values over the positions of each state, giving `(B, N, S)`."""
        totals = values.new_zeros(*values.shape[:2], self.topology.num_states)
        return totals.scatter_add(2, chain.states[:, None].expand_as(values), values)


def _hazards(durations: Durations | None, like: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities that a stay which has lasted 1, 2, ... frames goes on, and ends.

    Their shapes are `(max_duration - 1, positions, B)` and `(max_duration, positions, B)`. Without
    durations every stay ends after one frame, and the transitions say whether the same state
    follows; `like` then gives the dtype and device.
    """
    if durations is None:
        return like.new_zeros(0, 1, 1), like.new_zeros(1, 1, 1)
    exactly, at_least = durations.scores.clamp_min(NEVER), durations.at_least()
    return at_least.diff(dim=2).permute(2, 1, 0), (exactly - at_least).permute(2, 1, 0)


def _states(chain: Chain, positions: Tensor) -> Tensor:
    """Turn `(..., B, T)` positions in a chain into states of the bank; -1 stays -1."""
    states = chain.states.expand(*positions.shape[:-1], -1)
    return states.gather(-1, positions.clamp_min(0)).masked_fill(positions < 0, -1)
