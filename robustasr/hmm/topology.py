"""The states and transitions of a bank of word models, and the networks built from them."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import (
    NEG_INF,
    has_data,
    is_transformed,
    length_mask,
    on_host,
    safe_log,
)
from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm.durations import Durations
from robustasr.hmm.forbidden import Forbidding, log_distributions
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.hmm.transitions import from_bands
from robustasr.hmm.trellis import Network

TOPOLOGIES = ("left-to-right", "skip", "ergodic")
_HALF = math.log(0.5)


class Chain(NamedTuple):
    """Word models in a row, with optional silence before, between and after them.

    It holds no probabilities, only which parameter each arc uses, so it outlives updates.
    """

    states: Tensor
    """`(batch, positions)`: the state of the bank at each position."""
    words: Tensor
    """`(batch, positions)`: which word of the row that state belongs to, or -1."""
    offsets: tuple[int, ...]
    parameters: Tensor
    """`(bands + 2, positions, batch)`: the parameter of each arc, initial and final score."""
    bias: Tensor
    """What is added to that parameter; -inf where there is no arc."""

    def rows(self, index: Tensor) -> "Chain":
        """The chains that have these `(batch,)` numbers."""
        arcs = (part.index_select(2, index) for part in (self.parameters, self.bias))
        return Chain(self.states[index], self.words[index], self.offsets, *arcs)


class Topology(WithConstants, Forbidding):
    """The states of all the words, numbered in a row, then those of the shared silence model.

    `log_transitions[s, k]` scores a move of `steps[k]` states from s. A move of one from a
    model's last state leaves the model. An ergodic model may start and end in any state.

    With `max_duration`, `log_durations[s, d]` scores a stay of d + 1 frames in s, and no move
    leads from a state to itself.

    Args:
        sizes: The number of states of each model.
        kind: "left-to-right", "skip" or "ergodic", as the `topology` of `GaussianHMM`.
        silence_states: The size of a shared model of optional silence around every word.
        transition_floor: The least probability that training gives to an allowed move.
        max_duration: The most frames that a stay in a state may last, if stays are modelled.
    """

    first: Tensor
    size: Tensor
    owner: Tensor
    log_initial: Tensor
    log_durations: Tensor | None

    def __init__(
        self,
        sizes: Sequence[int],
        kind: str = "left-to-right",
        silence_states: int = 0,
        transition_floor: float = 1e-3,
        max_duration: int | None = None,
    ) -> None:
        super().__init__()
        check_choice("topology", kind, TOPOLOGIES)
        check_range("the number of models", len(sizes), 1, 100_000)
        check_range("silence_states", silence_states, 0, 100)
        for size in sizes:
            check_range("num_states", size, 1, 10_000)
        if kind == "ergodic" and silence_states:
            raise InputError("an ergodic model has no end for a silence model to follow")
        self.sizes, self.kind, self.silence_states = list(sizes), kind, silence_states
        self.transition_floor = transition_floor
        self._word_chains: dict[tuple[torch.device, torch.dtype], Chain] = {}
        units = [*sizes, silence_states]
        self.num_states = sum(units)
        others = {"left-to-right": [1], "skip": [1, 2]}.get(kind) or [
            step for step in range(1 - max(sizes), max(sizes)) if step
        ]
        self.steps = (0, *others)

        owner = [unit for unit, size in enumerate(units) for _ in range(size)]
        self.register_constant("first", lambda: torch.tensor([0, *accumulate(sizes)]))
        self.register_constant("size", lambda: torch.tensor(units))
        self.register_constant("owner", lambda: torch.tensor(owner))
        local = torch.arange(self.num_states) - self.first[self.owner]
        steps, size_of = torch.tensor(self.steps), self.size[self.owner]
        target = local[:, None] + steps
        allowed = (target >= 0) & (target < size_of[:, None])
        if kind == "ergodic":
            initial = size_of.reciprocal()
        else:
            allowed, initial = allowed | (steps == 1), (local == 0) * 1.0
        self.register_parameter("log_durations", None)
        if max_duration is not None:
            check_range("max_duration", max_duration, 1, 10_000)
            if kind == "ergodic" and min(sizes) < 2:
                raise InputError("with durations, an ergodic model needs two states or more")
            even = torch.zeros(self.num_states, max_duration).log_softmax(1)
            allowed, self.log_durations = allowed & (steps != 0), nn.Parameter(even)
        self.log_transitions = nn.Parameter(
            safe_log(allowed * (1.0 + (steps == 0))).log_softmax(-1)
        )
        self.register_buffer("log_initial", safe_log(initial))

    def chain(self, labels: Tensor, label_lengths: Tensor, joined: Tensor | None = None) -> Chain:
        """The `Chain` for each row of `(batch, words)` model indices.

        No silence can follow a model that is `joined` to the next, as the parts of a word are.
        """
        count, silence = labels.shape[1], self.silence_states
        if self.kind == "ergodic" and count > 1:
            raise InputError("ergodic models cannot be joined into word strings")
        # Even slots hold silence, which has no states if there is no silence model.
        units = labels.new_full((len(labels), 2 * count + 1), len(self.sizes))
        units[:, 1::2] = labels.where(length_mask(label_lengths, count), 0)
        sizes = self.size[units] * length_mask(2 * label_lengths + 1, units.shape[1])
        if joined is not None:
            sizes[:, 2::2] *= ~joined
        ends = sizes.cumsum(1)
        total = ends[:, -1:]
        width = (
            int(total.max()) if on_host(total) else count * (max(self.sizes) + silence) + silence
        )
        position = torch.arange(width, device=labels.device).repeat(len(labels), 1)
        slot = torch.searchsorted(ends, position, right=True).clamp_max(2 * count)
        inside = position < total
        left = ends.gather(1, slot) - position
        unit = units.gather(1, slot)
        states = (self.first[unit] + self.size[unit] - left).where(inside, 0)
        in_word = inside & (slot % 2 == 1)
        word_end = in_word & (left == 1)
        if joined is not None:
            word_end &= ~joined.gather(1, (slot // 2).clamp_max(count - 1))

        zero = torch.zeros_like(states, dtype=self.log_initial.dtype)
        choice = _HALF if silence else 0.0  # Silence is taken or skipped with equal probability.
        own = states * len(self.steps)
        rows = []
        for k, step in enumerate(self.steps):
            if abs(step) < width:
                bias = zero.masked_fill(word_end, choice) if step == 1 else zero
                rows.append((step, own + k, bias, inside & (position + step < total)))
        if silence and count > 1:
            rows.append(
                (
                    silence + 1,
                    own + 1,
                    zero + choice,
                    word_end & (left + position + silence < total),
                )
            )
        starts = states + self.log_transitions.numel()
        rows.append((0, starts, zero + choice, inside & (slot < 2)))
        if self.kind == "ergodic":
            rows.append((0, torch.full_like(states, -1), zero, inside))
        else:
            last = inside & (left == 1) & (position >= total - 1 - silence)
            rows.append((0, own + 1, zero.masked_fill(word_end, choice), last))
        return Chain(
            states,
            (slot // 2).where(in_word, -1),
            tuple(row[0] for row in rows[:-2]),
            torch.stack([row[1].T for row in rows])
            % (self.log_transitions.numel() + self.num_states + 1),
            torch.stack([row[2].masked_fill(~row[3], NEG_INF).T for row in rows]),
        )

    def word_chains(self) -> Chain:
        """The `Chain` of each word on its own. Every recognition needs it, so it is kept."""
        key, real = (self.log_initial.device, self.log_initial.dtype), has_data(self.log_initial)
        real = real and not is_transformed()
        if real and key in self._word_chains:
            return self._word_chains[key]
        with torch.inference_mode(False) if real else nullcontext():
            words = torch.arange(len(self.sizes), device=key[0])
            chain = self.chain(words[:, None], torch.ones_like(words))
        if real and has_data(chain.bias):
            self._word_chains[key] = chain
        return chain

    def _parameters_in_a_row(self) -> Tensor:
        """The transitions, the initial scores, and a zero for arcs that have no parameter."""
        transitions = log_distributions(self.log_transitions).flatten()
        return torch.cat([transitions, self.log_initial, transitions.new_zeros(1)])

    def scores(self, chain: Chain) -> Tensor:
        """The chain's arcs, initial and final scores under the current parameters, stacked."""
        parameters = self._parameters_in_a_row().index_select(0, chain.parameters.flatten())
        return parameters.view_as(chain.bias) + chain.bias

    def network(self, chain: Chain) -> Network:
        """The same, for a `Trellis`."""
        scores = self.scores(chain)
        return Network(from_bands(scores[:-2], chain.offsets), scores[-2], scores[-1])

    def durations(self, states: Tensor) -> Durations | None:
        """Those of `(batch, positions)` states, if it has any. An ergodic model never ends."""
        if self.log_durations is None:
            return None
        return Durations(log_distributions(self.log_durations)[states], self.kind == "ergodic")

    def log_moves(self) -> Tensor:
        """The `(states, moves)` scores that a search takes.

        A search knows no durations. In their place, each state follows itself with the probability
        that gives its stays the same mean length.
        """
        moves = log_distributions(self.log_transitions)
        if self.log_durations is None:
            return moves
        frames = torch.arange(1, self.log_durations.shape[1] + 1).to(moves)
        ending = 1 / (self.log_durations.softmax(1) @ frames)[:, None]
        staying = 1 - ending + ending * moves[:, :1].exp()
        return torch.cat([safe_log(staying), moves[:, 1:] + ending.log()], 1)

    @torch.no_grad()
    def let_silence_last(self) -> None:
        """With durations, let a stay in silence follow another, so that a pause has no limit."""
        if self.log_durations is not None:
            self.log_transitions[sum(self.sizes) :, 0] = _HALF

    def no_counts(self) -> Tensor:
        """Zeros of the shape that `add_counts` and `update` take."""
        return torch.zeros_like(self._parameters_in_a_row())

    def add_counts(self, total: Tensor, chain: Chain, counts: Tensor) -> None:
        """Add the use of each of a chain's `scores` to that of the parameter behind it."""
        total.index_add_(0, chain.parameters.flatten(), counts.flatten().to(total.dtype))

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """Re-estimate; forbidden moves stay forbidden."""
        moves, starts, _ = counts.split([self.log_transitions.numel(), self.num_states, 1])
        moves = moves.view_as(self.log_transitions)
        self.log_transitions.copy_(
            floored_log_probabilities(moves, self.log_transitions, self.transition_floor)
        )
        if self.kind == "ergodic":
            mine = self.owner == torch.arange(len(self.sizes), device=counts.device)[:, None]
            previous = self.log_initial.where(mine, NEG_INF)
            initial = floored_log_probabilities(starts * mine, previous, self.transition_floor)
            self.log_initial.copy_(initial.amax(0))
