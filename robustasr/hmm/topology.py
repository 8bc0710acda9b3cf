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
from robustasr.hmm.conversions import from_bands
from robustasr.hmm.durations import Durations
from robustasr.hmm.forbidden import Forbidding, log_distributions
from robustasr.hmm.probabilities import floored_log_probabilities
from robustasr.hmm.trellis import Network

TOPOLOGIES = ("left-to-right", "skip", "ergodic")
"""The kinds of `Topology`."""
_HALF = math.log(0.5)
"""The log of one half: the score of each side of an even choice, such as silence or none."""


class Chain(NamedTuple):
    """A batch of word strings, each unrolled into one row of states.

    A row has optional silence before, between and after its words. An index into a row is called a
    position. One state of the bank may stand at several positions, as the silence state 5 does
    here, around two words of two and three states:

        position   0   1  2   3   4  5  6   7
        states     5   0  1   5   2  3  4   5
        words     -1   0  0  -1   1  1  1  -1

    A chain holds no trained probabilities, only the index of the parameter that each arc uses, so
    it stays valid when the parameters are updated.
    """

    states: Tensor
    """`(batch, positions)`: the state of the bank at each position."""
    words: Tensor
    """`(batch, positions)`: the word's number within its row; -1 for silence and padding."""
    offsets: tuple[int, ...]
    """For each band of arcs, the number of positions that its arcs move forward."""
    parameters: Tensor
    """`(bands + 2, positions, batch)` indices into `Topology._parameters_in_a_row`.

    The first rows are for the bands of arcs that leave each position. The last two are for the
    initial and the final scores.
    """
    bias: Tensor
    """A log score to add to each of those parameters, in the same shape; -inf for no arc."""

    def rows(self, index: Tensor) -> "Chain":
        """Select rows of the chain by a `(batch,)` index, which may repeat a row."""
        arcs = (part.index_select(2, index) for part in (self.parameters, self.bias))
        return Chain(self.states[index], self.words[index], self.offsets, *arcs)


class Topology(WithConstants, Forbidding):
    """The states and transitions of a bank of models.

    The states of all the models are numbered in a row, followed by the states of the shared silence
    model. `log_transitions[s, k]` scores a move from state s to state s + `steps[k]`. A move of one
    from a model's last state leaves the model. An ergodic model may start and end in any state.

    With `max_duration`, `log_durations[s, d]` scores a stay of d + 1 frames in state s, and no move
    leads from a state to itself.

    Args:
        sizes: The number of states in each model.
        kind: "left-to-right" for words; "skip", which may also jump over one state; or "ergodic",
            in which any state may follow any other.
        silence_states: The number of states in a shared model of optional silence around every
            word. With 0 there is no silence model.
        transition_floor: The least probability that training gives to an allowed transition.
        max_duration: The most frames that a stay in a state may last. With None, durations are not
            modelled, and a state repeats by its self-loop.

    Raises:
        InputError: If `kind` is unknown; if there are not 1 to 100,000 models of 1 to 10,000 states
            each; if `silence_states` is outside 0 to 100 or `max_duration` outside 1 to 10,000; or
            if an ergodic model has `silence_states`, or has `max_duration` and only one state.
    """

    first: Tensor
    """`(models + 1,)`: the first state of each model. The last entry is for the silence model."""
    size: Tensor
    """`(models + 1,)`: the number of states in each model, and last in the silence model."""
    owner: Tensor
    """`(states,)`: the index of the model that each state belongs to."""
    log_initial: Tensor
    """`(states,)`: for each state, the log probability that the state's model starts there."""
    log_durations: Tensor | None
    """`(states, max_duration)`: log scores of staying 1, 2, ... frames; None without durations."""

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
        # `steps` is (0, 1) for left-to-right and (0, 1, 2) for skip. For ergodic models of up to
        # three states it is (0, -2, -1, 1, 2), and likewise for other sizes.
        others = {"left-to-right": [1], "skip": [1, 2]}.get(kind) or [
            step for step in range(1 - max(sizes), max(sizes)) if step
        ]
        self.steps = (0, *others)

        owner = [unit for unit, size in enumerate(units) for _ in range(size)]
        self.register_constant("first", lambda: torch.tensor([0, *accumulate(sizes)]))
        self.register_constant("size", lambda: torch.tensor(units))
        self.register_constant("owner", lambda: torch.tensor(owner))
        # A move is allowed if it stays within its model, or leaves a word by a step of one.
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
        # Before training, a self-loop is twice as likely as each other allowed move.
        self.log_transitions = nn.Parameter(
            safe_log(allowed * (1.0 + (steps == 0))).log_softmax(-1)
        )
        self.register_buffer("log_initial", safe_log(initial))

    def chain(self, labels: Tensor, label_lengths: Tensor, joined: Tensor | None = None) -> Chain:
        """Build the `Chain` of a batch of word strings.

        Args:
            labels: `(batch, words)` indices of models.
            label_lengths: `(batch,)`, the number of words in each row.
            joined: A `(batch, words)` mask, true where a model leads straight into the next with no
                silence between them, as the parts of one word do.
        """
        count, silence = labels.shape[1], self.silence_states
        if self.kind == "ergodic" and count > 1:
            raise InputError("ergodic models cannot be joined into word strings")
        # A row is a series of slots, each of which holds one model (a unit):
        #     slot:   0        1       2        3       ...  2 x count
        #     unit:   silence  word 0  silence  word 1  ...  silence
        # A slot has no states if it is padding, or is silence that is absent or ruled out.
        units = labels.new_full((len(labels), 2 * count + 1), len(self.sizes))
        units[:, 1::2] = labels.where(length_mask(label_lengths, count), 0)
        sizes = self.size[units] * length_mask(2 * label_lengths + 1, units.shape[1])
        if joined is not None:
            sizes[:, 2::2] *= ~joined
        ends = sizes.cumsum(1)
        total = ends[:, -1:]
        # Reading the longest row's size would make a GPU wait, so an upper bound serves there.
        width = (
            int(total.max()) if on_host(total) else count * (max(self.sizes) + silence) + silence
        )
        position = torch.arange(width, device=labels.device).repeat(len(labels), 1)
        slot = torch.searchsorted(ends, position, right=True).clamp_max(2 * count)
        inside = position < total
        # The number of positions from this one to the end of its slot: 1 at a model's last state.
        left = ends.gather(1, slot) - position
        unit = units.gather(1, slot)
        states = (self.first[unit] + self.size[unit] - left).where(inside, 0)
        in_word = inside & (slot % 2 == 1)
        word_end = in_word & (left == 1)
        if joined is not None:
            word_end &= ~joined.gather(1, (slot // 2).clamp_max(count - 1))

        zero = torch.zeros_like(states, dtype=self.log_initial.dtype)
        choice = _HALF if silence else 0.0  # Silence is taken or skipped with equal probability.
        # `own + k` is the index of a state's k-th move in `_parameters_in_a_row`. Each entry of
        # `rows` is (offset, parameter index, bias, where the arc exists), in this order:
        #     a band for each of `steps`
        #     a band that jumps over the silence between two words, if there is any
        #     the initial scores, for the first silence and the first word
        #     the final scores, for the ends of the last word and the last silence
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
            # Any state may end, at no cost. The modulo below turns -1 into the last parameter,
            # which is the constant zero.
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
        """The `Chain` with a row for each model on its own; cached, since all scoring needs it."""
        # Only ordinary tensors are cached, not those of a tracer or of `torch.func`. They are made
        # outside inference mode, so that autograd can use them later.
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
        """All the log probabilities in the one vector that `Chain.parameters` indexes.

        The layout is `[ states x moves transitions | states initial scores | 0 ]`. The final zero
        serves the scores that have no parameter.
        """
        transitions = log_distributions(self.log_transitions).flatten()
        return torch.cat([transitions, self.log_initial, transitions.new_zeros(1)])

    def scores(self, chain: Chain) -> Tensor:
        """The chain's log scores under the present parameters, `(bands + 2, positions, batch)`.

        The bands of arcs come first, then the initial scores, then the final scores.
        """
        parameters = self._parameters_in_a_row().index_select(0, chain.parameters.flatten())
        return parameters.view_as(chain.bias) + chain.bias

    def network(self, chain: Chain) -> Network:
        """The chain's log scores under the present parameters, in the form a `Trellis` takes."""
        scores = self.scores(chain)
        return Network(from_bands(scores[:-2], chain.offsets), scores[-2], scores[-1])

    def durations(self, states: Tensor) -> Durations | None:
        """The duration scores of `(batch, positions)` states, or None if the model has none.

        An ergodic model has no end of its own, so its last stay may outlast the sequence.
        """
        if self.log_durations is None:
            return None
        return Durations(log_distributions(self.log_durations)[states], self.kind == "ergodic")

    def log_moves(self) -> Tensor:
        """The `(states, moves)` log transition probabilities for a decoder's search.

        A search cannot use explicit durations. In their place, each state gets a self-loop with the
        probability that gives its stays the same mean length.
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
        """With durations, let a silence state follow itself, so that a pause may be any length."""
        if self.log_durations is not None:
            self.log_transitions[sum(self.sizes) :, 0] = _HALF

    def no_counts(self) -> Tensor:
        """A zero count for each entry of `_parameters_in_a_row`, for `add_counts` and `update`."""
        return torch.zeros_like(self._parameters_in_a_row())

    def add_counts(self, total: Tensor, chain: Chain, counts: Tensor) -> None:
        """Add `counts`, shaped as the chain's `scores`, to the `total` of each one's parameter."""
        total.index_add_(0, chain.parameters.flatten(), counts.flatten().to(total.dtype))

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """Re-estimate the transitions, and an ergodic model's start, from the summed `counts`.

        Forbidden moves stay forbidden.
        """
        moves, starts, _ = counts.split([self.log_transitions.numel(), self.num_states, 1])
        moves = moves.view_as(self.log_transitions)
        self.log_transitions.copy_(
            floored_log_probabilities(moves, self.log_transitions, self.transition_floor)
        )
        if self.kind == "ergodic":
            # One row of `(models, states)` for each model, with the other models' states forbidden.
            # The maximum over the rows then collects each state's own value.
            mine = self.owner == torch.arange(len(self.sizes), device=counts.device)[:, None]
            previous = self.log_initial.where(mine, NEG_INF)
            initial = floored_log_probabilities(starts * mine, previous, self.transition_floor)
            self.log_initial.copy_(initial.amax(0))
