"""What precedes the passes of training: sizing the model, and readying its batches."""

import statistics
import warnings
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from robustasr._tensor import length_mask, stretch
from robustasr.data.clips import OnError, SpeedPerturbed, report
from robustasr.errors import InputError
from robustasr.frontend.normalization import Moments, moments
from robustasr.hmm import HMM
from robustasr.hmm.reestimation import Batch
from robustasr.recognizer import Recognizer, System, load_system
from robustasr.recognizer.extractor import Extractor, Features
from robustasr.recognizer.models import codebook_sizes
from robustasr.recognizer.options import CodebookOptions, GaussianOptions, HMMOptions
from robustasr.recognizer.storage import Description
from robustasr.training.examples import Examples, Waveforms

_CACHE_BYTES = 2**28
_SAMPLE_SECONDS = 400
_FRAMES_PER_GAUSSIAN = 25
_FRAMES_PER_CODEWORD = 10


class Preparation:
    """An untrained `recognizer` that suits the examples, found by one pass over them.

    The result depends on the examples and the seed alone, so every process gets the same.
    """

    @torch.no_grad()
    def __init__(
        self,
        system: System,
        examples: Examples,
        device: str | torch.device = "cpu",
        on_error: OnError = None,
    ) -> None:
        self.examples = examples
        self.cache: dict[int, Batch] = {}
        """Batches that are the same in every pass, up to a bounded size."""
        self._room = _CACHE_BYTES
        extractor = Extractor(system).to(device)
        sample = self._sample(device)
        for frontend in filter(None, (extractor.frontend, extractor.template_frontend)):
            frontend.fit(*extractor.condition(sample.samples, sample.lengths)[:2])
        frames, speech_frames, self._speakers = _survey(extractor, examples, device)
        sizes = _num_states(system, examples, speech_frames)
        if examples.connected:
            _drop_overfull(examples, sizes, frames, on_error)
        # Copies at other speeds are worth about half as much as new recordings.
        worth = sum(speech_frames) // (2 if isinstance(examples.clips, SpeedPerturbed) else 1)
        description = Description(
            system=_fitted(system, extractor, worth, sum(sizes)),
            words=examples.words,
            num_states=sizes,
            connected=examples.connected,
        )
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(examples.seed)
            self.recognizer = Recognizer(description).to(device)
        self.recognizer.extractor.load_state_dict(extractor.state_dict())

        features = self.features(sample)
        statics = features.values[..., : extractor.normalized]
        sums = moments(statics, features.lengths, features.word_span())
        self.recognizer.speech_mean.copy_(sums.first[:, 0].sum(0) / sums.frames[:, 0].sum())
        if isinstance(self.recognizer.model, HMM):
            present = length_mask(features.lengths, features.values.shape[1])
            self.recognizer.model.initialize(features.values[present], examples.seed)

    def _sample(self, device: str | torch.device) -> Waveforms:
        """A seeded batch of bounded size, for lifters, codebooks and global moments."""
        clips, generator = self.examples.clips, torch.Generator().manual_seed(self.examples.seed)
        limit = _SAMPLE_SECONDS * clips.sample_rate
        longest = min(4 * round(statistics.median(clips.lengths)), limit)
        order = torch.randperm(len(clips), generator=generator).tolist()
        count = max(1, limit // round(statistics.mean(clips.lengths)))
        waveforms = [self.examples.waveform(index)[:longest] for index in order[:count]]
        return self.examples.collate(order[:count], waveforms).to(device)

    @torch.no_grad()
    def features(self, batch: Waveforms) -> Features:
        """The features that the model is trained on."""
        recognizer = self.recognizer
        batch = batch.to(recognizer.speech_mean.device)
        features = recognizer.extractor(batch.samples, batch.lengths, templates=True)
        sums = None
        if recognizer.system.normalization.scope == "speaker":
            named = (batch.speakers > 0)[:, None, None]
            pairs = zip(self._speakers, recognizer.extractor.moments(features), strict=True)
            sums = Moments(
                *(pooled.to(own)[batch.speakers].where(named, own) for pooled, own in pairs)
            )
        return features._replace(values=recognizer.training_values(features, sums))

    def batch(self, batch: Waveforms, key: int | None = None) -> Batch:
        """The same, ready for `HMM.accumulate`, and cached under `key` if there is room.

        A word with too few frames has them repeated.
        """
        model, features = self.recognizer.model, self.features(batch)
        assert isinstance(model, HMM)
        batch = batch.to(features.values.device)
        sizes = model.topology.size[batch.labels] * length_mask(
            batch.label_lengths, batch.labels.shape[1]
        )
        speech = features.speech > 0.5 if self.examples.connected else features.word_span()
        both = torch.cat([features.values, speech[..., None]], -1)
        both, lengths = stretch(both, features.lengths, sizes.sum(1))
        values, speech = both[..., :-1], both[..., -1] > 0
        prepared = model.prepare(values, lengths, batch.labels, batch.label_lengths, speech)
        size = sum(
            part.nbytes
            for part in (*prepared.encoded, prepared.chain.parameters, prepared.chain.bias)
        )
        if key is not None and size <= self._room:
            self.cache[key], self._room = prepared, self._room - size
        return prepared


def _survey(
    extractor: Extractor, examples: Examples, device: str | torch.device
) -> tuple[list[int], list[int], Moments]:
    """Each clip's frames and speech frames, and each speaker's moments."""
    frames, speech_frames = [0] * len(examples.clips), [0] * len(examples.clips)
    totals: list[Tensor] = []
    for bucket in examples.buckets():
        batch = examples.collate(bucket).to(device)
        features = extractor(batch.samples, batch.lengths, templates=True)
        speech = features.speech > 0.5 if examples.connected else features.word_span()
        for index, count, spoken in zip(bucket, features.lengths, speech.sum(1), strict=True):
            frames[index], speech_frames[index] = int(count), int(spoken)
        sums = extractor.moments(features)
        totals = totals or [
            part.new_zeros(max(examples.speakers) + 1, *part.shape[1:]) for part in sums
        ]
        for total, part in zip(totals, sums, strict=True):
            total.index_add_(0, batch.speakers, part)
    return frames, speech_frames, Moments(*totals)


def _num_states(system: System, examples: Examples, speech_frames: list[int]) -> list[int]:
    """The configured number for each word, or one for every `state_ms` of its usual length."""
    options = system.model
    if not isinstance(options, HMMOptions):
        if examples.connected:
            raise InputError("templates cannot be trained on word strings; use a system with HMMs")
        return [2] * len(examples.words)
    if options.num_states:
        return [options.num_states] * len(examples.words)
    if examples.connected:
        usual = _regress_lengths(examples, speech_frames)
    else:
        by_word = defaultdict(list)
        for (label,), count in zip(examples.labels, speech_frames, strict=True):
            by_word[label].append(count)
        usual = [statistics.median(by_word[label]) for label in range(len(examples.words))]
    frames_per_state = max(options.state_ms / system.frontend.hop_ms, 1.5)
    return [min(max(round(length / frames_per_state), 4), 40) for length in usual]


def _regress_lengths(examples: Examples, speech_frames: list[int]) -> list[float]:
    """Word lengths that best add up to the utterances', drawn towards a guess from the spelling."""
    spelling = torch.tensor([len(word) + 6.0 for word in examples.words], dtype=torch.float64)
    gram, target = torch.zeros(len(spelling), len(spelling)).double(), torch.zeros_like(spelling)
    letters = 0.0
    for labels, frames in zip(examples.labels, speech_frames, strict=True):
        words, counts = torch.tensor(labels).unique(return_counts=True)
        gram[words[:, None], words] += torch.outer(counts, counts)
        target[words] += counts * frames
        letters += float(spelling[labels].sum())
    guess, weight = spelling * sum(speech_frames) / letters, 10
    lengths = torch.linalg.solve(gram + weight * torch.eye(len(guess)), target + weight * guess)
    return lengths.clamp(0.6 * guess, 1.6 * guess).tolist()


def _drop_overfull(
    examples: Examples, sizes: list[int], frames: list[int], on_error: OnError
) -> None:
    # Fast speech is stretched to fit; twice too many states means a wrong transcript.
    items = examples.clips.utterances
    wrong = {
        items[index]: len(labels)
        for index, labels in enumerate(examples.labels)
        if sum(sizes[label] for label in labels) > 2 * frames[index]
    }
    for item, count in wrong.items():
        message = f"{item.path}: the transcript of {count} word(s) is too long for its audio"
        report(InputError(message), on_error)
    examples.indices = [index for index in examples.indices if items[index] not in wrong]
    if not examples.indices:
        raise InputError("every transcript is too long for its audio")


def _fitted(system: System, extractor: Extractor, frames: int, states: int) -> System:
    """The system with no more Gaussians or codewords than the frames can support."""
    options, changes = system.model, dict[str, Any]()
    if isinstance(options, GaussianOptions):
        supported = max(frames // (states * _FRAMES_PER_GAUSSIAN), 1)
        changes["model.num_mixtures"] = min(options.num_mixtures, supported)
    elif isinstance(options, CodebookOptions):
        sizes = codebook_sizes(options, extractor.frontend)
        supported = max(frames // _FRAMES_PER_CODEWORD, 1)
        if supported < max(sizes):
            warnings.warn(
                f"{frames} frames of speech support codebooks of {supported}", stacklevel=2
            )
            changes["model.codebook_size"] = [min(size, supported) for size in sizes]
    return load_system(system, changes)
