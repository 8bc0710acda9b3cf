"""Choosing the number of states of each word's HMM, and preparing batches for Baum-Welch."""

import statistics
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from robustasr._tensor import length_mask, stretch
from robustasr.data.clips import OnError, report
from robustasr.errors import InputError
from robustasr.hmm import HMM
from robustasr.hmm.reestimation import Batch
from robustasr.recognizer import System, load_system
from robustasr.recognizer.part_options import HMMOptions
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.words.families import family_of
from robustasr.training.examples import Examples, Waveforms
from robustasr.training.preparation import Preparation
from robustasr.training.stage import Stage


class WordPreparation(Preparation):
    """Prepares a bank with an HMM for each word, and the one stage that trains it."""

    def sized(self, system: System, frames: list[int], spoken: list[int]) -> ModelConfig:
        examples, options = self.examples, system.model
        assert isinstance(options, HMMOptions)
        frames_per_state = max(options.state_ms / system.frontend.hop_ms, 1.5)
        sizes = [
            options.num_states or min(max(round(length / frames_per_state), 4), 40)
            for length in _usual_frames(examples, spoken)
        ]
        if examples.connected and options.max_duration:
            raise InputError("max_duration is learnt from single words, and not from word strings")
        if examples.connected:
            drop_overfull(examples, sizes, frames, self.request.on_error)
        changes = self.supported(system, int(sum(spoken) * examples.clips.worth), sum(sizes))
        return self.describe(
            load_system(system, changes),
            words=examples.words,
            num_states=sizes,
            connected=examples.connected,
        )

    def supported(self, system: System, frames: int, states: int) -> dict[str, Any]:
        """Changes to the system that shrink its model to what the training speech supports.

        `frames` counts the frames of speech, and `states` the states of all the models together.
        """
        family = family_of(system.model)(system.model, self.front.extractor.streams)
        return family.supported(frames, states)

    def describe(self, system: System, **fields: Any) -> ModelConfig:
        """The configuration of the recogniser, once its sizes are known."""
        return ModelConfig(system=system, **fields)

    def begin(self, frames: Tensor) -> list[Stage]:
        if not isinstance(hmm := self.recognizer.model, HMM):
            return []
        hmm.initialize(frames, self.examples.seed)
        iterations = self.recognizer.system.model.model_dump()["iterations"]
        return [Stage(hmm, iterations, self.examples, partial(self._batch, hmm))]

    def _batch(self, model: HMM, batch: Waveforms) -> Batch:
        """A batch for `HMM.accumulate`. A clip with fewer frames than states has them repeated."""
        features = self.features(batch)
        batch = batch.to(features.values.device)
        sizes = model.topology.size[batch.labels] * length_mask(
            batch.label_lengths, batch.labels.shape[1]
        )
        speech = features.speech > 0.5 if self.examples.connected else features.word_span()
        # The speech mask rides along as one more feature, so that it is stretched with the rest:
        #     (batch, frames, [features..., is speech])
        both = torch.cat([features.values, speech[..., None]], -1)
        both, lengths = stretch(both, features.lengths, sizes.sum(1))
        values, speech = both[..., :-1], both[..., -1] > 0
        counts = batch.label_lengths if self.examples.connected else None
        return model.prepare(values, lengths, batch.labels, counts, speech)


def _usual_frames(examples: Examples, speech_frames: list[int]) -> list[float]:
    """The usual length of each word in frames, from the number of speech frames in each clip."""
    if examples.connected:
        return _regress_lengths(examples, speech_frames)
    by_word = defaultdict(list)
    for (label,), count in zip(examples.labels, speech_frames, strict=True):
        by_word[label].append(count)
    return [statistics.median(by_word[label]) for label in range(len(examples.words))]


def _regress_lengths(examples: Examples, speech_frames: list[int]) -> list[float]:
    """Estimate each word's length in frames from word strings, by ridge regression.

    The lengths of a clip's words should add up to its `speech_frames`. The estimates are drawn
    towards a guess in proportion to the number of letters plus six, and stay within 0.6 to 1.6
    times that guess.
    """
    spelling = torch.tensor([len(word) + 6.0 for word in examples.words], dtype=torch.float64)
    # With X as the (clips, words) counts and y as the frames, `gram` is X'X and `target` is X'y.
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


def drop_overfull(
    examples: Examples, sizes: list[int], frames: list[int], on_error: OnError
) -> None:
    """Leave out each clip whose words have more than twice as many states as it has frames.

    The transcript of such a clip is taken to be wrong. Speech that is merely fast is stretched to
    fit later.

    Args:
        examples: The clips, whose `indices` are changed in place.
        sizes: The number of states of each word.
        frames: The number of frames of each clip.
        on_error: What to do with the error about each such clip.

    Raises:
        InputError: If no clip is left, or if a clip is overfull and `on_error` is None.
    """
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
