"""HMMs that are trained by Baum-Welch."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from robustasr._tensor import (
    NEG_INF,
    check_finite,
    on_host,
    readable,
    resolve_lengths,
    zero_padding,
)
from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm import plain, reestimation
from robustasr.hmm.batches import TrainingSet, sample_of
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.forbidden import is_allowed
from robustasr.hmm.reestimation import Batch, History, Pass
from robustasr.hmm.sequences import Array, Integers, Sequences
from robustasr.hmm.states import StateBank
from robustasr.hmm.topology import Topology

Sizes = int | Sequence[int]


def one_each(name: str, sizes: Sizes, count: int) -> list[int]:
    """`count` sizes, from one for all or from a list."""
    if not isinstance(sizes, Iterable):
        return [int(sizes)] * count
    if len(sizes) != count:
        raise InputError(f"{name} must be one number or {count} of them, not {len(sizes)}")
    return list(sizes)


def precision_of(values: Any) -> tuple[torch.device, torch.dtype]:
    """The device and dtype for a model that is made from these parameters."""
    is_double = str(getattr(values, "dtype", "")).endswith("float64")
    device = values.device if isinstance(values, Tensor) else torch.get_default_device()
    return device, torch.float64 if is_double else torch.get_default_dtype()


class Sample(NamedTuple):
    """Sequences drawn from models."""

    features: Tensor
    """`(B, T, dim)`; zero on padding."""
    lengths: Tensor
    """`(B,)`."""
    states: Tensor
    """`(B, T)` states of the bank; -1 on padding."""


class HMM(StateBank):
    """A `Topology` with any `Emissions`, which is what the four families are.

    Calling it gives the `(B, num_models)` log-likelihoods of some sequences. Its parameters can be
    read and assigned in plain form. What is read is a copy, so assign a whole array to change one.
    """

    def __init__(self, topology: Topology, dim: int, emissions: Emissions) -> None:
        super().__init__(topology, dim)
        if (emissions.num_states, emissions.dim) != (topology.num_states, dim):
            raise InputError(
                f"the emissions are for {emissions.num_states} states and {emissions.dim} "
                f"dimensions, but the model has {topology.num_states} and {dim}"
            )
        self.emissions = emissions

    def __dir__(self) -> list[str]:
        return readable(self, super().__dir__())

    def state_scores(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Score every frame of `(B, T, dim)` in every state: `(B, T, S)` log densities."""
        return self.emissions(self.checked(features, lengths))

    @property
    def start(self) -> Tensor:
        """`(S,)`: the probability that its model starts in each state."""
        return plain.start_of(self.topology)

    @start.setter
    def start(self, given: Array) -> None:
        plain.set_start(self.topology, given)

    @property
    def transitions(self) -> Tensor:
        """`(S, S)`: the probability of moving from the state of a row to that of a column.

        In a left-to-right model, what the last state's row lacks of one is the chance of ending.
        """
        return plain.transitions_of(self.topology)

    @transitions.setter
    def transitions(self, given: Array) -> None:
        plain.set_transitions(self.topology, given)

    @property
    def durations(self) -> Tensor:
        """`(S, max_duration)`: the probability that a stay in each state lasts 1, 2, ... frames."""
        if self.topology.log_durations is None:
            raise InputError("this model has no durations; make it with max_duration")
        return self.topology.log_durations.detach().softmax(1)

    @durations.setter
    def durations(self, given: Array) -> None:
        values = plain.log_probabilities("durations", given, self.durations)
        self.topology.get_parameter("log_durations").data.copy_(values)

    @torch.no_grad()
    def fit(
        self,
        features: Sequences,
        lengths: Integers | None = None,
        labels: Integers | None = None,
        iterations: int = 10,
        *,
        label_lengths: Tensor | None = None,
        speech: Tensor | None = None,
        initialize: bool = True,
        tolerance: float = 0.0,
        seed: int = 0,
        restarts: int = 0,
        frozen: Collection[str] = (),
        states: Sequences | None = None,
    ) -> History:
        """Train by Baum-Welch.

        A left-to-right model starts from an even split of each sequence, and an ergodic one from
        a clustering of the frames. Mixtures then grow by splitting.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, of padded sequences, or of those that lie end to end in one array.
            labels: `(B,)`, the model of each sequence, which a bank of several needs. Or
                `(B, words)`, to train on strings of models.
            iterations: Of Baum-Welch, once all the mixtures have grown.
            label_lengths: `(B,)`, the number of words in each string.
            speech: A `(B, T)` mask that tells the even split where silence is not.
            initialize: False goes on from the present parameters.
            tolerance: Stop once the log-likelihood per frame rises by less than this.
            seed: Of the clustering and of any codebooks.
            restarts: Train so many more times from other starts, and keep the best.
            frozen: Parameters that keep their present values: "start", "transitions", "durations",
                "weights", "means" and "covariances" or a codebook model's "probabilities".
            states: The known state of each frame, or -1 where it is unknown, laid out as
                `features` is.

        Returns:
            The log-likelihood before each iteration, and how training ended.
        """
        check_range("restarts", restarts, 0, 10_000)
        frozen = (frozen,) if isinstance(frozen, str) else tuple(frozen)
        restore = self._holder(frozen)
        values, sizes = self.padded(features, lengths)
        sizes = resolve_lengths(values, sizes)
        words = self.word_strings(labels, label_lengths, sizes)
        dataset = TrainingSet.of(self, values, sizes, *words, speech, states)
        passes = [step._replace(frozen=frozen) for step in self.schedule(iterations, initialize)]
        before, runs = copy.deepcopy(self.state_dict()), []
        for restart in range(1 + restarts * initialize):
            self.load_state_dict(before)
            if initialize:
                batches = self._begin(
                    dataset, passes[:-iterations], restart, seed + restart, restore
                )
            else:
                batches = dataset.batches(self.prepare)
            restore()
            history = self.reestimate(batches, passes[-iterations:], tolerance, restore)
            runs.append((history, copy.deepcopy(self.state_dict())))
        history, best = max(runs, key=lambda run: (-run[0].skipped, run[0].log_likelihoods[-1]))
        self.load_state_dict(best)
        history.warn_of_skipped()
        return history

    def _holder(self, frozen: Collection[str]) -> Callable[..., None]:
        """A function that gives frozen parameters their present values again: all, or some."""
        groups: dict[str, list[Tensor]] = {"start": [self.topology.log_initial]}
        groups["transitions"] = [self.topology.log_transitions]
        if self.topology.log_durations is not None:
            groups["durations"] = [self.topology.log_durations]
        groups |= self.emissions.groups()
        for name in frozen:
            check_choice("parameter to freeze", name, groups)
        kept = {name: [tensor.clone() for tensor in groups[name]] for name in frozen}

        def restore(*names: str) -> None:
            for name in kept.keys() & set(names or kept):
                for tensor, value in zip(groups[name], kept[name], strict=True):
                    tensor.copy_(value)

        return restore

    def _begin(
        self,
        dataset: TrainingSet,
        passes: Sequence[Pass],
        restart: int,
        seed: int,
        restore: Callable[..., None],
    ) -> list[Batch]:
        """Start afresh and run the passes before Baum-Welch; gives the batches."""
        if "probabilities" in passes[0].frozen:  # They belong to the present codebooks.
            return dataset.batches(self.prepare)
        self.initialize(dataset.frames(seed), seed)
        if "means" in passes[0].frozen:  # They say which state is which, so no start is needed.
            self.emissions.groups()["weights"][0].fill_(-math.log(self.emissions.num_mixtures))
            return dataset.batches(self.prepare)
        first = dataset.first_states(self.topology, self.emissions, restart, seed)
        batches = dataset.batches(self.prepare, first)
        self.reestimate(batches, passes, after=lambda: restore("start", "transitions"))
        return batches

    def schedule(self, iterations: int, initialize: bool = True) -> list[Pass]:
        """The passes of a training run."""
        check_range("iterations", iterations, 1, 10_000)
        passes = reestimation.schedule(self.emissions.num_mixtures, iterations)
        if self.topology.kind == "ergodic":  # Hard alignments would only fix the first clusters.
            passes = [p._replace(alignment=p.alignment.replace("viterbi", "early")) for p in passes]
        return passes if initialize else passes[-iterations:]

    def is_iteration(self, step: Pass) -> bool:
        """Whether a pass is Baum-Welch with all the mixtures, the kind that `History` records."""
        return step.alignment == "posterior" and step.mixtures == self.emissions.num_mixtures

    def initialize(self, frames: Tensor, seed: int = 0) -> None:
        """Start afresh from unlabelled `(frames, dim)`: their moments, or codebooks."""
        frames = frames[sample_of(len(frames), seed, keeps_order=True).to(frames.device)]
        if self.emissions.missing:
            frames = frames.where(~frames.isnan(), frames.nanmean(0).nan_to_num(0.0))
        self.emissions.initialize(check_finite(frames), seed)

    @torch.no_grad()
    def prepare(
        self,
        features: Tensor,
        lengths: Tensor,
        labels: Tensor,
        label_lengths: Tensor | None = None,
        speech: Tensor | None = None,
    ) -> Batch:
        """A batch for `accumulate`. It stays valid until the next `initialize`."""
        lengths, features = resolve_lengths(features, lengths), self.checked(features, lengths)
        check_finite(
            features.masked_fill(features.isnan(), 0) if self.emissions.missing else features
        )
        words, counts = self.word_strings(labels, label_lengths, lengths)
        # Off the host every chain is as wide as the widest word, and those are at hand.
        if label_lengths is None and words.shape[1] == 1 and not on_host(words):
            chain = self.topology.word_chains().rows(words[:, 0])
        else:
            chain = self.topology.chain(words, counts)
        return Batch(self.emissions.encode(features), lengths, chain, speech)

    def no_statistics(self) -> Statistics:
        """Zeros to `accumulate` into."""
        return reestimation.no_statistics(self.topology, self.emissions)

    def accumulate(self, batch: Batch, step: Pass, statistics: Statistics) -> None:
        """Add a batch to the statistics of a pass."""
        reestimation.accumulate(self.topology, self.emissions, batch, step, statistics)

    def update(self, step: Pass, statistics: Statistics) -> None:
        """Re-estimate the parameters from the statistics of a whole pass."""
        reestimation.update(self.topology, self.emissions, step, statistics)

    def reestimate(
        self,
        batches: Iterable[Batch],
        passes: Iterable[Pass],
        tolerance: float = 0.0,
        after: Callable[[], None] = lambda: None,
    ) -> History:
        """Run the passes, going through `batches` once in each, and calling `after` after each."""
        history = History()
        for step in passes:
            statistics = self.no_statistics()
            for batch in batches:
                self.accumulate(batch, step, statistics)
            self.update(step, statistics)
            after()
            if self.is_iteration(step):
                history.record(statistics, tolerance)
                if history.converged:
                    break
        return history

    def aic(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> float:
        """Akaike's criterion, 2 k - 2 log L for k free parameters. Lower is better.

        The arguments are those of `decode`. Moves that are forbidden are not counted in k.
        """
        return self._criterion(features, lengths, labels, lambda frames: 2.0)

    def bic(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> float:
        """The Bayesian criterion, k log n - 2 log L for n frames, which favours smaller models."""
        return self._criterion(features, lengths, labels, math.log)

    @torch.no_grad()
    def _criterion(
        self,
        features: Sequences,
        lengths: Integers | None,
        labels: Integers | None,
        cost: Callable[[int], float],
    ) -> float:
        trellis, topology = self._trellis(features, lengths, labels)[0], self.topology
        free = int(is_allowed(topology.log_transitions).sum()) - topology.num_states
        free += int((topology.log_initial > NEG_INF).sum() - (topology.size > 0).sum())
        if topology.log_durations is not None:
            free += int(is_allowed(topology.log_durations).sum()) - topology.num_states
        total = sum(trellis.log_likelihood().tolist())
        return (free + self.emissions.free_parameters()) * cost(
            int(trellis.lengths.sum())
        ) - 2 * total

    @torch.no_grad()
    def sample(
        self, labels: Tensor | Sequence[int], max_frames: int, generator: Generator | None = None
    ) -> Sample:
        """Draw new sequences from the models.

        Args:
            labels: The model of each sequence to draw; `[0]` for one from a single model.
            max_frames: Where a sequence is cut off. An ergodic model always runs so long.
            generator: The source of randomness, on the model's device.

        Returns:
            The `features`, their `lengths` and their `states`. A codebook model draws the indices
            of codewords.
        """
        labels = torch.as_tensor(labels, device=self.topology.first.device)
        chain = self.topology.chain(*self.word_strings(labels, None, labels))
        transitions, scores, final = self.topology.network(chain)
        outgoing = transitions.reversed()
        if self.topology.kind == "ergodic":
            final = torch.full_like(final, NEG_INF)
        end, positions = len(final), []
        leaving = torch.full_like(final[:1], NEG_INF)
        for _ in range(max_frames):
            choices = torch.cat([scores, leaving]).T.softmax(-1)
            positions.append(torch.multinomial(choices, 1, generator=generator)[:, 0])
            ended, position = positions[-1] == end, positions[-1].clamp_max(end - 1)
            scores = outgoing.into(position).masked_fill(ended, NEG_INF)
            leaving = final.gather(0, position[None]).masked_fill(ended, 0.0)
        path = torch.stack(positions, 1)
        if durations := self.topology.durations(chain.states):
            path = durations.stretch(path, generator)
        states, lengths = chain.states.gather(1, path.clamp_max(end - 1)), (path < end).sum(1)
        features = self.emissions.sample(states.flatten(), generator).unflatten(0, states.shape)
        return Sample(zero_padding(features, lengths), lengths, states.masked_fill(path == end, -1))
