"""Adapting a recogniser to one speaker, channel and noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from robustasr._runtime.language.spelling import Spellings
from robustasr._waveforms import Audio, AudioBatch, finite, recording
from robustasr.adaptation import cepstral_space
from robustasr.errors import InputError
from robustasr.recognizer.extractor import padded_batch
from robustasr.recognizer.options import System
from robustasr.recognizer.recognizer import Recognizer
from robustasr.recognizer.system import load_system

_MOST_SECONDS = 60


@torch.no_grad()
def adapt(
    recognizer: Recognizer,
    speech: AudioBatch = (),
    noise: Audio | None = None,
    *,
    texts: Sequence[str] | None = None,
    mllr: bool | None = None,
) -> Recognizer:
    """Adapt a recogniser to a speaker and a noise.

    The channel and the noise are taken in by E-CMN/PMC (Shozakai, Nakamura and Shikano). A system
    that compensates each utterance goes on doing so, from this channel and noise. Record both at
    the level of later use. MLLR then moves the model's means to the speaker's voice.

    Args:
        recognizer: It is left unchanged.
        speech: About ten words by the speaker, or more. Clean ones give the paper's clean variant,
            and noisy ones its noisy variant.
        noise: A recording of the noise alone. Without it, a system with means for each speaker
            only estimates those, which is E-CMN.
        texts: What is said in each recording of `speech`. Without them MLLR relies on what the
            recogniser hears, and gains less.
        mllr: Whether to use MLLR. By default it is used if there are texts, and by `robust` and
            `phones` also without.

    Returns:
        A new recogniser.
    """
    system, model = recognizer.system, recognizer.trainable
    rate = recognizer.sample_rate
    given = not isinstance(speech, list | tuple) or len(speech) > 0
    words = padded_batch(speech, None, rate, recognizer.speech_mean) if given else None
    noise = None if noise is None else finite(recording(noise, rate))
    if words is None and noise is None:
        raise InputError("adaptation needs speech, noise or both")
    if words is not None:
        words = recognizer.enhancer(finite(words[0]), words[1]), words[1]
    if noise is not None:
        noise = recognizer.enhancer.one(noise)
    if texts is not None and (mllr is False or len(texts) != (len(words[1]) if words else 0)):
        raise InputError("texts are for MLLR, and there must be one for each recording of speech")
    if mllr is None:
        mllr = texts is not None or model.adapts_without_texts
    if not (mllr and words):
        return _combined(recognizer, words, noise)
    recordings = [row[:size] for row, size in zip(*words, strict=True)]
    for samples in recordings if texts else ():
        check_length(samples, rate)
    labels = None if texts is None else _labels(recognizer, texts)
    if noise is None and not (model.finds_level or system.normalization.scope == "speaker"):
        adapted = recognizer.rebuilt(recognizer.config)
    else:
        adapted = _combined(recognizer, words, noise)
    adapted.trainable.move_means(recordings, labels)
    return adapted


def check_length(samples: Tensor, rate: int) -> None:
    """Refuse a recording that is too long to be aligned with its text in one piece."""
    if len(samples) > _MOST_SECONDS * rate:
        raise InputError(f"a recording with a text may last at most {_MOST_SECONDS} s; cut it up")


def _labels(recognizer: Recognizer, texts: Sequence[str]) -> list[list[int]]:
    """The index of each word of each text, whatever its case and punctuation."""
    labels = list(map(Spellings(recognizer.words).labels, texts))
    if not all(labels):
        raise InputError("there must be at least one phrase, and none may be empty")
    return labels


def _combined(
    recognizer: Recognizer, words: tuple[Tensor, Tensor] | None, noise: Tensor | None
) -> Recognizer:
    """E-CMN, PMC or both."""
    system = recognizer.system
    if system.normalization.scope == "speaker" and words and noise is None:
        adapted = _rebuilt(recognizer, {}, adapted=True)
        features = adapted.extractor(*words)
        statics = features.values[..., : adapted.extractor.normalized]
        spoken = adapted.extractor.spoken(features)
        adapted.extractor.speaker.estimate(statics, features.lengths, spoken)
        return adapted

    model = recognizer.trainable
    for_noise = model.changes_for_noise()  # Refuses a model that has no Gaussians.
    _check_composable(system, words is not None or model.finds_level)
    cepstral_space(recognizer.frontend)  # Refuses a front-end that cannot be inverted.
    changes = {"conditioning.normalize_level": False, "normalization.scope": "none"}
    changes |= for_noise if noise is not None else {}
    adapted = _rebuilt(recognizer, changes, model.finds_level and noise is not None)
    adapted.trainable.combine(
        adapted.extractor(*words) if words else None,
        None if noise is None else adapted.extractor(noise[None]),
        adapted.speech_mean,
    )
    return adapted


def _check_composable(system: System, has_level: bool) -> None:
    means = system.normalization
    if means.name:
        raise InputError(
            f"noise cannot be added to a model whose features pass through {means.name}"
        )
    if means.scope != "none" and (means.variance or means.means == "separate"):
        raise InputError(
            "noise cannot be added to a model trained with separate means or normalised "
            "variances, which lose the level of silence; use the system ecmn-pmc"
        )
    levelled = system.conditioning.normalize_level or means.scope != "none"
    if levelled and not has_level:
        raise InputError("this model has no level of its own; give speech as well as noise")


def _rebuilt(recognizer: Recognizer, changes: dict[str, Any], adapted: bool) -> Recognizer:
    update = {"system": load_system(recognizer.system, changes), "adapted": adapted}
    return recognizer.rebuilt(recognizer.config.model_copy(update=update))
