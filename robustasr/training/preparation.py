"""What precedes the passes of training: sizing the model, and readying its features."""

import statistics
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from robustasr._progress import Track, untracked
from robustasr._tensor import length_mask
from robustasr.errors import InputError
from robustasr.frontend.normalization import Moments
from robustasr.recognizer import Recognizer, System, Trainable, load_system
from robustasr.recognizer.acoustic import kind_of
from robustasr.recognizer.enhancer import Enhancer
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.storage import ModelConfig
from robustasr.training.examples import Examples, Waveforms
from robustasr.training.multi_condition import NoisyClips
from robustasr.training.noisy_pairs import noisy_pairs
from robustasr.training.request import Request
from robustasr.training.stage import Stage

_SAMPLE_SECONDS = 400
"""Roughly how many seconds of speech are sampled to fit the front-end and to initialise the model.
Raising it gives steadier estimates, and takes more memory since the sample is one batch."""


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator within the block, and restore its CPU state afterwards.

    Modules that are made within the block thus get repeatable random weights.
    """
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


class Front:
    """The enhancer and the extractor of a new recogniser, fitted before its model is sized.

    The enhancer learns from the clean clips and noisy copies of them. The extractor is fitted to
    `sample`, one batch of randomly chosen examples.
    """

    @torch.no_grad()
    def __init__(
        self,
        system: System,
        examples: Examples,
        device: str | torch.device,
        track: Track = untracked,
    ) -> None:
        if not issubclass(kind := kind_of(system), Trainable):
            raise InputError(f"{system.name} is not trained on a corpus")
        self.sample = _sample(examples).to(device)
        with seeded(examples.seed):
            self.enhancer = Enhancer(system).to(device).eval()
            self.enhancer.fit(noisy_pairs(examples.clean, examples.noises, examples.seed), track)
            self.extractor = kind.build_extractor(system, load_weights=True).to(device).eval()
            samples, lengths = self.sample[:2]
            self.extractor.fit(self.enhancer(samples, lengths), lengths)

    def recognizer(self, config: ModelConfig, seed: int) -> Recognizer:
        """An untrained recogniser with the weights of the fitted enhancer and extractor."""
        with seeded(seed):
            recognizer = Recognizer(config).to(self.sample.samples.device)
        recognizer.enhancer.load_state_dict(self.enhancer.state_dict())
        recognizer.extractor.load_state_dict(self.extractor.state_dict())
        return recognizer


class Preparation:
    """Makes an untrained `recognizer` whose size suits the examples, by one pass over them.

    The result depends on the examples and the seed alone, so every process gets the same
    recogniser. This base class serves a kind without HMM states, which only memorises its examples.
    A kind with HMMs overrides `sized` and `begin`.
    """

    @torch.no_grad()
    def __init__(self, system: System, examples: Examples, request: Request) -> None:
        self.examples, self.request, system = examples, request, with_pauses(system, examples)
        # The noises may have been given to the data module alone, so the system must record them.
        if isinstance(examples.clips, NoisyClips):
            system = system.model_copy(update={"multi_condition": examples.multi_condition})
        self.front = front = Front(system, examples, request.device, request.track)
        frames, speech_frames, self._speakers = _survey(front, examples, request.device)
        self.recognizer = front.recognizer(self.sized(system, frames, speech_frames), examples.seed)

        features = self.features(front.sample)
        sums = front.extractor.moments(features)
        # The moments are (batch, 2, ...), where index 0 of the second axis is the speech frames.
        self.recognizer.speech_mean.copy_(sums.first[:, 0].sum(0) / sums.frames[:, 0].sum())
        present = length_mask(features.lengths, features.values.shape[1])
        self.stages = self.begin(features.values[present])
        """The banks of HMMs that Baum-Welch is to train, each with its passes, in order."""

    def sized(self, system: System, frames: list[int], spoken: list[int]) -> ModelConfig:
        """The configuration of a model whose size suits the examples.

        Args:
            system: The system to be trained.
            frames: The number of frames of each clip.
            spoken: The number of speech frames of each clip.
        """
        if self.examples.connected:
            raise InputError(
                f"{system.name} cannot be trained on word strings; use a system with HMMs"
            )
        # The format wants two states or more for each word, even of a kind that has none.
        words = self.examples.words
        return ModelConfig(system=system, words=words, num_states=[2] * len(words))

    def begin(self, frames: Tensor) -> list[Stage]:
        """Initialise the model from a sample of `(frames, dim)` features, and return its stages."""
        return []

    def for_checkpoint(self, stored: ModelConfig) -> "Preparation":
        """The preparation with which to resume a checkpoint whose configuration is `stored`.

        A subclass may return another preparation, to fit a checkpoint of an earlier release.
        """
        return self

    def fit(self, track: Track = untracked) -> Recognizer:
        """Train the recogniser in this process."""
        for stage in self.stages:
            passes = track(stage.passes, f"Training {self.recognizer.system.name}")
            stage.hmm.reestimate(stage, passes).warn_of_skipped()
            stage.forget()
        words = ((self.features(each), each.labels[:, 0], each.speakers) for each in self.examples)
        self.recognizer.trainable.memorize(words)
        return self.recognizer.eval()

    @torch.no_grad()
    def features(self, batch: Waveforms) -> Features:
        """The normalised features of a batch, as the model is trained on them."""
        recognizer = self.recognizer
        batch = batch.to(recognizer.speech_mean.device)
        recognizer.eval()  # A part with dropout would give other features in every pass.
        samples = recognizer.enhancer(batch.samples, batch.lengths)
        features = recognizer.extractor(samples, batch.lengths, training=True)
        sums = None
        if recognizer.system.normalization.scope == "speaker":
            # Each item takes its speaker's pooled moments, or its own if its speaker is unknown.
            named = (batch.speakers > 0)[:, None, None]
            pairs = zip(self._speakers, recognizer.extractor.moments(features), strict=True)
            sums = Moments(
                *(pooled.to(own)[batch.speakers].where(named, own) for pooled, own in pairs)
            )
        return features._replace(values=recognizer.trainable.training_values(features, sums))


def with_pauses(system: System, examples: Examples) -> System:
    """Turn on `normalization.pauses` for word strings, if speech has a mean of its own.

    A value that the system sets itself is kept. If the pauses between words were normalised as
    speech, silence would lie in two places in feature space, and its model would learn only one of
    them.
    """
    options = system.normalization
    if examples.connected and options.means != "common" and options.pauses is None:
        return load_system(system, {"normalization.pauses": True})
    return system


def _sample(examples: Examples) -> Waveforms:
    """One seeded batch of about `_SAMPLE_SECONDS` at most, for lifters, codebooks and moments.

    Each clip is cut to at most four times the median length, which bounds the padding.
    """
    clips, generator = examples.clips, torch.Generator().manual_seed(examples.seed)
    limit = _SAMPLE_SECONDS * clips.sample_rate
    longest = min(4 * round(statistics.median(clips.lengths)), limit)
    order = torch.randperm(len(clips), generator=generator).tolist()
    count = max(1, limit // round(statistics.mean(clips.lengths)))
    waveforms = [examples.waveform(index)[:longest] for index in order[:count]]
    return examples.collate(order[:count], waveforms)


def _survey(
    front: Front, examples: Examples, device: str | torch.device
) -> tuple[list[int], list[int], list[Tensor]]:
    """Pass over the examples once, to count their frames and to pool each speaker's moments.

    Returns:
        The number of frames of each clip; the number of speech frames of each clip; and the three
        tensors of `Moments`, with a row for each speaker number. The last list is empty unless the
        system normalises by speaker.
    """
    frames, speech_frames = [0] * len(examples.clips), [0] * len(examples.clips)
    extractor, totals = front.extractor, list[Tensor]()
    by_speaker = extractor.normalization.scope == "speaker"
    for bucket in examples.buckets():
        batch = examples.collate(bucket).to(device)
        samples = front.enhancer(batch.samples, batch.lengths)
        features = extractor(samples, batch.lengths, training=True, values=by_speaker)
        speech = features.speech > 0.5 if examples.connected else features.word_span()
        counts = torch.stack([features.lengths, speech.sum(1)], 1).tolist()
        for index, (count, spoken) in zip(bucket, counts, strict=True):
            frames[index], speech_frames[index] = count, spoken
        if not by_speaker:
            continue
        sums = extractor.moments(features)
        totals = totals or [
            part.new_zeros(max(examples.speakers) + 1, *part.shape[1:]) for part in sums
        ]
        for total, part in zip(totals, sums, strict=True):
            total.index_add_(0, batch.speakers, part)
    return frames, speech_frames, totals
