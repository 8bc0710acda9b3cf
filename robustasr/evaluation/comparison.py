"""Training several systems with several seeds, and testing them all on the same noisy speech."""

import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch

from robustasr._progress import Track, untracked
from robustasr._threads import one_thread
from robustasr.data.clips import Clips, OnError, Resampled
from robustasr.data.corpus import CorpusLike, Source, load_corpus
from robustasr.data.noise import GENERATED, Noise
from robustasr.data.utterance import Corpus, useful_rate
from robustasr.errors import InputError, check_range, listed
from robustasr.evaluation import provenance
from robustasr.evaluation.conditions import Condition, once_each
from robustasr.evaluation.contenders import Contender, as_contenders
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.experiments import TestSet
from robustasr.evaluation.report import write_report
from robustasr.evaluation.runs import Run, finish, is_first_process, process_group
from robustasr.evaluation.scores import Score, over_seeds
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.multi_condition import with_noises
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


def compare(
    systems: Sequence[SystemLike | Recognizer],
    corpus: CorpusLike,
    conditions: Sequence[Condition],
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    on_error: OnError = None,
    track: Track = untracked,
    impostors: Sequence[Source] = (),
    background: Sequence[Source] = (),
    seeds: int = 1,
    train_noises: Sequence[str | Path] = (),
    train_snrs: Sequence[float | None] | None = None,
    out: str | Path | None = None,
    distributed: bool = False,
) -> list[Score]:
    """Train each system on a corpus, and `evaluate` them all on the same noisy samples.

    All systems get the same band of frequencies, which ends at half the lowest sample rate among
    them.

    Args:
        systems: Names, YAML files, mappings or `System`s, which are trained here. A `Recognizer`
            or a model file is tested as it is.
        corpus: A corpus with a test part, or anything from which `load_corpus` makes one.
        conditions: The noises, SNRs and channels to test in, such as `grid` makes.
        seed: The first seed. A seed decides both the training and the stretches of test noise.
        device: Where to train and test.
        on_error: Called with the `InputError` of each recording that cannot be used, which is then
            left out. With None, the error is raised.
        track: Shows progress. It is called with a sequence of work and a description, and returns
            an iterable over that sequence.
        impostors: Short recordings that should be refused, as in `evaluate`. They are tested with
            the first seed only.
        background: Audio in which nothing should be spotted, as in `evaluate`. It is tested with
            the first seed only.
        seeds: How many seeds each system is run with, from `seed` upwards.
        train_noises: If given, every system that is trained here is trained in these noises.
        train_snrs: The SNRs in decibels at which the training noises are added, with None for clean
            speech. By default the system chooses.
        out: A folder for the files of `write_report`, and for the record of what made them. Each
            finished run is kept there too, so the same call resumes an interrupted comparison.
        distributed: Whether to share the runs among the processes of `torch.distributed`, as
            `torchrun` starts them. Every process must make this call, and gets all the scores.

    Returns:
        A score for each system and condition, which holds all the seeds. `summarize` takes them.

    Raises:
        InputError: If a file or an option cannot be used, there is no system or no condition, two
            systems have the same name, or a system must be trained and the corpus has no test part.
    """
    check_range("the number of seeds", seeds, 1, 1000)
    if not (systems and conditions):
        raise InputError("a comparison needs at least one system and one condition")
    distinct, contenders = once_each(conditions), as_contenders(systems, device)
    rates = {each.system.frontend.sample_rate for each in contenders}
    corpus = load_corpus(corpus, sample_rate=min(rates) if len(rates) == 1 else None)
    if all(each.model for each in contenders):
        corpus = replace(corpus, test=corpus.part("test"))  # Without a split, all of it is tested.
    elif not (corpus.test or corpus.val):
        raise InputError(f"{corpus.name}: has no test part; make one with `Corpus.split`")
    if train_noises or train_snrs:
        contenders = [_in_noise(each, train_noises, train_snrs) for each in contenders]
    bench = _Bench(contenders, corpus, distinct, device, on_error, track, impostors, background)

    all_seeds, folder = range(seed, seed + seeds), None if out is None else Path(out)
    # The runs of one seed follow each other, since they share their noisy audio.
    runs = [Run(each, number, number == seed) for number in all_seeds for each in bench.contenders]
    with process_group() if distributed else nullcontext():
        record = bench.record(all_seeds) if folder or distributed else {}
        finished = finish(runs, bench.run, record, folder, distributed, track)
        # `finished` holds every system with the first seed, then every system with the next.
        pooled = [over_seeds(finished[n :: len(contenders)]) for n in range(len(contenders))]
        scores = _with_one_measure([score for own in pooled for score in own])
        if folder and (is_first_process() or not distributed):
            write_report(folder, scores, corpus.title)
            provenance.write(folder, record)
    found = {(score.system, score.condition): score for score in scores}
    return [found[each.name, condition] for each in contenders for condition in conditions]


def _in_noise(
    contender: Contender, noises: Sequence[str | Path], snrs: Sequence[float | None] | None
) -> Contender:
    """The contender set to train in these noises; or unchanged, if it is not trained here."""
    if contender.model or training_of(contender.system).is_pretrained:
        warnings.warn(f"{contender.name} is not trained here, so it gets no noise", stacklevel=3)
        return contender
    return contender._replace(system=with_noises(contender.system, noises, snrs))


def _with_one_measure(scores: list[Score]) -> list[Score]:
    """Give all the scores one measure, if only some of the systems decoded word strings.

    A table needs one measure. It is the word error rate if some reference of those systems has
    several words, and otherwise the accuracy.
    """
    if len({each.connected for each in scores}) == 1:
        return scores
    strings = any(" " in text for each in scores if each.connected for text in each.references)
    return [replace(each, connected=strings) for each in scores]


class _Bench:
    """The data of a comparison, read once, and the training and testing of one run on them."""

    def __init__(
        self,
        contenders: Sequence[Contender],
        corpus: Corpus,
        conditions: Sequence[Condition],
        device: str | torch.device,
        on_error: OnError,
        track: Track,
        impostors: Sequence[Source],
        background: Sequence[Source],
    ) -> None:
        self.corpus, self.conditions, self.device = corpus, conditions, device
        self.on_error, self.track = on_error, track
        rates = {each.system.frontend.sample_rate for each in contenders}
        self.rate = min(rates)
        self.band_rate = useful_rate(corpus.train or corpus.test, self.rate)
        if len(rates) > 1:
            band = f"the band up to {self.band_rate / 2:g} Hz"
            warnings.warn(f"the systems differ in sample rate, so all hear {band}", stacklevel=3)
        for condition in conditions:  # A missing noise or room is refused before any training.
            Degradation(condition, self.rate)
        self.contenders = [self._readied(each) for each in contenders]
        systems = [each.system for each in self.contenders]
        self.test = TestSet(corpus.part("test"), systems, impostors, background, on_error, track)
        for model in (each.model for each in self.contenders if each.model):
            self.test.drop_too_long(model, conditions)

    def _readied(self, contender: Contender) -> Contender:
        """Prepare a contender to be run.

        A pretrained system is built here, once for all the seeds. A system that will be trained is
        set to the band of the comparison. Unless it names a speech level for its training noise, it
        takes the first test condition's.
        """
        if contender.model:
            return contender
        training = training_of(contender.system)
        if training.is_pretrained:
            model = training.train(self.corpus, Request(device=self.device))
            return contender._replace(system=model.system, model=model)
        system = training.for_band(self.band_rate)
        if options := system.multi_condition:
            for source in options.noises:
                Noise(source, self.rate)  # Refuses a file that cannot be used.
            self._warn_of_seen_noises(system)
            level = options.speech_level or self.conditions[0].speech_level
            system = load_system(system, {"multi_condition.speech_level": level})
        return contender._replace(system=system)

    def _warn_of_seen_noises(self, system: System) -> None:
        assert system.multi_condition is not None
        tested = {Path(each.noise).resolve() for each in self.conditions if each.noise}
        files = [name for name in system.multi_condition.noises if name not in GENERATED]
        if seen := [name for name in files if Path(name).resolve() in tested]:
            message = f"{listed(seen)}: used both to train and to test, which flatters the result"
            warnings.warn(message, stacklevel=4)

    @cached_property
    def training(self) -> Clips:
        """The training recordings, which are read only if some system needs them."""
        items = self.track(self.corpus.part("train"), "Reading")
        return Clips(items, self.rate, self.on_error, training=True)

    def run(self, run: Run) -> list[Score]:
        """Train the run's system unless it has a model, and return its score in each condition."""
        name, system, model = run.contender
        # The rounding of sums depends on the number of threads, and training magnifies that. On
        # one thread, a run gives the same result in whichever process it is done.
        with one_thread():
            start = time.process_time()
            model = model or self._train(system, run.seed)
            seconds = None if run.contender.model else time.process_time() - start
            scores = self.test.run(model, self.conditions, run.seed, detects=run.is_first)
        training = run.contender.training
        return [
            replace(s, system=name, training=training, training_seconds=seconds) for s in scores
        ]

    def _train(self, system: System, seed: int) -> Recognizer:
        clips, rate = self.training, system.frontend.sample_rate
        clips = clips if rate == self.rate else Resampled(clips, rate)
        training, request = (
            training_of(system),
            Request(seed, self.device, self.on_error, self.track),
        )
        examples = training.examples(clips, request, self.corpus.noises, self.band_rate)
        return training.fit(examples, request)

    def record(self, seeds: Sequence[int]) -> provenance.Record:
        """Describe everything that decides the results, for provenance.json and for resuming."""
        is_trained = not all(each.model for each in self.contenders)
        training = self.training if is_trained else None
        return provenance.record(
            self.corpus, training, self.test, self.conditions, self.contenders, seeds, self.device
        )
