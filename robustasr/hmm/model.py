"""HMMs that are trained by Baum-Welch."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Sequence

import torch
from torch import Generator, Tensor

from robustasr._tensor import (
    NEG_INF,
    check_finite,
    on_host,
    readable,
    resolve_lengths,
)
from robustasr.errors import InputError, check_choice, check_range
from robustasr.hmm import plain, reestimation
from robustasr.hmm.batches import TrainingSet, sample_of
from robustasr.hmm.emissions import Emissions, Statistics
from robustasr.hmm.forbidden import is_allowed
from robustasr.hmm.reestimation import Batch, History, Pass
from robustasr.hmm.sampling import Sample, draw
from robustasr.hmm.sequences import Array, Integers, Sequences
from robustasr.hmm.states import StateBank
from robustasr.hmm.topology import Topology


class HMM(StateBank):
    """A bank of HMMs made from a `Topology` and any `Emissions`; the base of the four families.

    Calling the bank on some sequences gives their `(B, num_models)` log-likelihoods. Properties
    such as `start` and `transitions` give the parameters as plain probabilities, and can be
    assigned. Reading a property gives a copy, so assign a whole array to change one value.

    Args:
        topology: The states of the models, and the transitions between them.
        dim: The number of values in a frame.
        emissions: The densities of the states.

    Raises:
        InputError: If `emissions` was made for another number of states than `topology` has, or for
            another `dim`.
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
        """Score every frame in every state of the bank.

        Args:
            features: `(B, T, dim)`.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded.

        Returns:
            `(B, T, S)` log densities.

        Raises:
            InputError: If the features or lengths have the wrong shape or type, or if a length or a
                symbol is out of range.
        """
        return self.emissions(self.checked(features, lengths))

    @property
    def start(self) -> Tensor:
        """`(S,)`: for each state, the probability that the state's model starts there."""
        return plain.start_of(self.topology)

    @start.setter
    def start(self, given: Array) -> None:
        plain.set_start(self.topology, given)

    @property
    def transitions(self) -> Tensor:
        """`(S, S)`: the probability of moving from the row's state to the column's state.

        In a left-to-right model, the last state's row sums to less than one. The remainder is the
        probability of leaving the model, which ends the sequence.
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

        A left-to-right model starts from an even split of each sequence among its states, and an
        ergodic model from a clustering of the frames. Mixtures then grow by splitting.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model; only a bank of several models needs
                them. Or `(B, words)`, to train on strings of models, such as connected words.
            iterations: The number of Baum-Welch iterations after the mixtures have reached their
                full size.
            label_lengths: `(B,)`, the number of words in each row of `labels`, if the rows are
                padded.
            speech: A `(B, T)` mask that is true on speech. The even split gives the other frames to
                the silence model, if there is one. By default the first and last tenth of each
                sequence count as silence.
            initialize: Whether to start afresh. False continues from the present parameters.
            tolerance: Stop once an iteration raises the log-likelihood per frame by less than this.
                With 0, all the iterations run.
            seed: The random seed of the clustering and of any codebooks.
            restarts: The number of further training runs, each from another start. The run that
                skips the fewest sequences is kept, and among equals the most likely one. It has no
                effect without `initialize`.
            frozen: The names of parameters that keep their present values: "start", "transitions",
                "durations", "weights", "means" and "covariances", or a codebook model's
                "probabilities".
            states: The known state of each frame, or -1 where it is unknown. They are padded,
                listed or laid end to end as `features` are.

        Returns:
            The log-likelihood before each iteration, and how training ended.

        Raises:
            InputError: If the features, lengths, labels or states do not fit the model or each
                other; if a bank of several models gets no labels; if there are no frames; if the
                features hold infinity, or NaN in a model without `missing`; if `iterations` or
                `restarts` is out of range; if `frozen` names a parameter that the model lacks; or
                if an ergodic model is given strings of several labels.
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
        """Save the `frozen` parameters, and return a function that restores the saved values.

        The function restores the frozen parameters among the names that it is given, or all of them
        if it is given no name.
        """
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
        """Initialise the parameters, and run the passes that precede the Baum-Welch iterations.

        Args:
            dataset: The training sequences.
            passes: The flat start and the other passes up to the full number of mixtures.
            restart: The number of this training run, from 0, which varies the clustering.
            seed: The random seed of this run.
            restore: The function from `_holder` that resets the frozen parameters.

        Returns:
            The prepared batches, for the iterations that follow.
        """
        # Frozen probabilities refer to the present codewords, so the codebooks must stay too.
        if "probabilities" in passes[0].frozen:
            return dataset.batches(self.prepare)
        self.initialize(dataset.frames(seed), seed)
        # Frozen means already tell the states apart, so no first alignment is needed. All the
        # Gaussians of a mixture start with equal weights.
        if "means" in passes[0].frozen:
            self.emissions.groups()["weights"][0].fill_(-math.log(self.emissions.num_mixtures))
            return dataset.batches(self.prepare)
        first = dataset.first_states(self.topology, self.emissions, restart, seed)
        batches = dataset.batches(self.prepare, first)
        self.reestimate(batches, passes, after=lambda: restore("start", "transitions"))
        return batches

    def schedule(self, iterations: int, initialize: bool = True) -> list[Pass]:
        """List the passes of a training run; without `initialize`, only the final iterations."""
        check_range("iterations", iterations, 1, 10_000)
        passes = reestimation.schedule(self.emissions.num_mixtures, iterations)
        # An ergodic model gets Baum-Welch in place of the Viterbi passes, whose hard alignments
        # would only entrench the first clusters.
        if self.topology.kind == "ergodic":
            passes = [p._replace(alignment=p.alignment.replace("viterbi", "early")) for p in passes]
        return passes if initialize else passes[-iterations:]

    def is_iteration(self, step: Pass) -> bool:
        """Whether a pass is Baum-Welch with all the mixtures, the kind that `History` records."""
        return step.alignment == "posterior" and step.mixtures == self.emissions.num_mixtures

    def initialize(self, frames: Tensor, seed: int = 0) -> None:
        """Reset the emissions from unlabelled `(frames, dim)` training frames.

        Gaussians take the mean and variance of a sample of the frames, and codebooks are trained on
        that sample.
        """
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
        """Check and encode a batch for `accumulate`. The result is valid until `initialize` runs.

        The arguments are as in `fit`, but `features` must be a padded `(B, T, dim)` tensor.
        """
        lengths, features = resolve_lengths(features, lengths), self.checked(features, lengths)
        check_finite(
            features.masked_fill(features.isnan(), 0) if self.emissions.missing else features
        )
        words, counts = self.word_strings(labels, label_lengths, lengths)
        # On a GPU, `Topology.chain` pads every row to the longest model anyway, so the cached
        # chains of single words serve as well as new ones.
        if label_lengths is None and words.shape[1] == 1 and not on_host(words):
            chain = self.topology.word_chains().rows(words[:, 0])
        else:
            chain = self.topology.chain(words, counts)
        return Batch(self.emissions.encode(features), lengths, chain, speech)

    def no_statistics(self) -> Statistics:
        """Make the zeroed statistics that `accumulate` adds to."""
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
        """Run the training passes, each of which reads all the `batches` and updates the model.

        `after` is called after each update. Training stops early once a Baum-Welch iteration raises
        the log-likelihood per frame by less than a nonzero `tolerance`.
        """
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
        """Compute Akaike's information criterion, 2 k - 2 log L. Lower is better.

        L is the likelihood of all the sequences, and k the number of free parameters. Forbidden
        transitions do not count as parameters.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models.
        """
        return self._criterion(features, lengths, labels, lambda frames: 2.0)

    def bic(
        self, features: Sequences, lengths: Integers | None = None, labels: Integers | None = None
    ) -> float:
        """Compute the Bayesian information criterion, k log n - 2 log L. Lower is better.

        L is the likelihood of all the sequences, n their total number of frames, and k the number
        of free parameters. This criterion favours smaller models than `aic` does.

        Args:
            features: Padded `(B, T, dim)`, one `(T, dim)` sequence, or a list of sequences, as
                tensors, NumPy arrays or nested lists.
            lengths: `(B,)`, the number of frames in each sequence, if the sequences are padded or
                lie end to end in one array.
            labels: `(B,)`, the index of each sequence's model. Only a bank of several models needs
                them.

        Raises:
            InputError: If the features or lengths do not fit the model or each other, or if the
                labels are out of range, not one for each sequence, or missing for a bank of several
                models.
        """
        return self._criterion(features, lengths, labels, math.log)

    @torch.no_grad()
    def _criterion(
        self,
        features: Sequences,
        lengths: Integers | None,
        labels: Integers | None,
        cost: Callable[[int], float],
    ) -> float:
        """Compute k x `cost(frames)` - 2 log L, where k is the number of free parameters."""
        trellis, topology = self._trellis(features, lengths, labels)[0], self.topology
        # A distribution sums to one, so it has one free parameter fewer than allowed entries.
        free = int(is_allowed(topology.log_transitions).sum()) - topology.num_states
        free += int((topology.log_initial > NEG_INF).sum() - (topology.size > 0).sum())
        if topology.log_durations is not None:
            free += int(is_allowed(topology.log_durations).sum()) - topology.num_states
        free += self.emissions.free_parameters()
        total = sum(trellis.log_likelihood().tolist())
        return free * cost(int(trellis.lengths.sum())) - 2 * total

    @torch.no_grad()
    def sample(
        self, labels: Tensor | Sequence[int], max_frames: int, generator: Generator | None = None
    ) -> Sample:
        """Draw new sequences from the models.

        Args:
            labels: `(B,)`, the index of the model to draw each sequence from. `[0]` draws one
                sequence from a bank of one model.
            max_frames: The number of frames at which a sequence is cut off. An ergodic model never
                ends by itself, so its sequences all have this length.
            generator: The source of randomness, on the model's device.

        Returns:
            The `features`, their `lengths` and their `states`. The features of a codebook model are
            the indices of codewords.

        Raises:
            InputError: If a label is not the index of a model, `max_frames` is less than one, or
                the emissions have no `sample` method.
        """
        check_range("max_frames", max_frames, 1, math.inf)
        labels = torch.as_tensor(labels, device=self.topology.first.device)
        chain = self.topology.chain(*self.word_strings(labels, None, labels))
        return draw(self.topology, self.emissions, chain, max_frames, generator)
