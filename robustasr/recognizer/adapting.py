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
"""The longest recording, in seconds, that may come with a text for MLLR. Such a recording is
aligned in one piece, so a higher limit needs more memory."""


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

    The model is adapted to the channel and the noise by E-CMN/PMC (Shozakai, Nakamura and Shikano):
    exact cepstral mean normalisation with parallel model combination. A system that compensates
    each utterance goes on doing so, starting from this channel and noise. Record the speech and the
    noise at the level that they will have in use. Maximum likelihood linear regression (MLLR) then
    moves the model's means towards the speaker's voice.

    Args:
        recognizer: The recogniser to start from. It is left unchanged.
        speech: Recordings of about ten words by the speaker, or more, as a list or as
            `(batch, samples)`. Clean speech gives the paper's clean variant of the method, and
            noisy speech its noisy variant.
        noise: A recording of the noise alone. Without one, a system that normalises by speaker only
            estimates the speaker's feature means, which is E-CMN.
        texts: What is said in each recording of `speech`. Without texts, MLLR relies on what the
            recogniser hears, and gains less.
        mllr: Whether to use MLLR. By default it is used if there are texts, and by `robust` and
            `phones` also without them.

    Returns:
        A new recogniser.

    Raises:
        InputError: If neither speech nor noise is given; if the audio cannot be read or holds NaN
            or infinity; if `texts` are given with `mllr=False`, or do not match the recordings in
            number; if a text is empty or has an unknown word, or its recording lasts over 60 s; if
            the model has no Gaussians to adapt; if the front-end or the normalisation does not
            allow noise to be added to the model; or if the model needs speech to find its level and
            is given only noise.
    """
    system, model = recognizer.system, recognizer.trainable
    rate = recognizer.sample_rate
    has_speech = not isinstance(speech, list | tuple) or len(speech) > 0
    batch = padded_batch(speech, None, rate, recognizer.speech_mean) if has_speech else None
    noise = None if noise is None else finite(recording(noise, rate))
    if batch is None and noise is None:
        raise InputError("adaptation needs speech, noise or both")
    if batch is not None:
        batch = recognizer.enhancer(finite(batch[0]), batch[1]), batch[1]
    if noise is not None:
        noise = recognizer.enhancer.one(noise)
    if texts is not None and (mllr is False or len(texts) != (len(batch[1]) if batch else 0)):
        raise InputError("texts are for MLLR, and there must be one for each recording of speech")
    if mllr is None:
        mllr = texts is not None or model.adapts_without_texts
    if not (mllr and batch):
        return _combined(recognizer, batch, noise)
    recordings = [row[:size] for row, size in zip(*batch, strict=True)]
    for samples in recordings if texts else ():
        check_length(samples, rate)
    labels = None if texts is None else _labels(recognizer, texts)
    if noise is None and not (model.finds_level or system.normalization.scope == "speaker"):
        adapted = recognizer.rebuilt(recognizer.config)
    else:
        adapted = _combined(recognizer, batch, noise)
    adapted.trainable.move_means(recordings, labels)
    return adapted


def check_length(samples: Tensor, rate: int) -> None:
    """Refuse a recording that is too long to be aligned with its text in one piece."""
    if len(samples) > _MOST_SECONDS * rate:
        raise InputError(f"a recording with a text may last at most {_MOST_SECONDS} s; cut it up")


def _labels(recognizer: Recognizer, texts: Sequence[str]) -> list[list[int]]:
    """For each text, the vocabulary index of each of its words, ignoring case and punctuation."""
    labels = list(map(Spellings(recognizer.words).labels, texts))
    if not all(labels):
        raise InputError("there must be at least one phrase, and none may be empty")
    return labels


def _combined(
    recognizer: Recognizer, speech: tuple[Tensor, Tensor] | None, noise: Tensor | None
) -> Recognizer:
    """A copy of the recogniser that is adapted by E-CMN, PMC or both, without MLLR.

    Args:
        recognizer: The recogniser to start from.
        speech: The speaker's enhanced `(batch, samples)` and their lengths, or None.
        noise: The enhanced `(samples,)` of the noise, or None.
    """
    system = recognizer.system
    if system.normalization.scope == "speaker" and speech and noise is None:
        adapted = _rebuilt(recognizer, {}, adapted=True)
        features = adapted.extractor(*speech)
        statics = features.values[..., : adapted.extractor.normalized]
        spoken = adapted.extractor.spoken(features)
        adapted.extractor.speaker.estimate(statics, features.lengths, spoken)
        return adapted

    model = recognizer.trainable
    for_noise = model.changes_for_noise()  # Refuses a model that has no Gaussians.
    _check_composable(system, speech is not None or model.finds_level)
    cepstral_space(recognizer.frontend)  # Refuses a front-end that cannot be inverted.
    changes = {"conditioning.normalize_level": False, "normalization.scope": "none"}
    changes |= for_noise if noise is not None else {}
    adapted = _rebuilt(recognizer, changes, model.finds_level and noise is not None)
    adapted.trainable.combine(
        adapted.extractor(*speech) if speech else None,
        None if noise is None else adapted.extractor(noise[None]),
        adapted.speech_mean,
    )
    return adapted


def _check_composable(system: System, has_level: bool) -> None:
    """Refuse a system whose normalisation keeps its model from being combined with a noise.

    `has_level` says whether the speech level can be found, from the speaker's recordings or by the
    model's own compensation.
    """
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
    """A copy of the recogniser with `changes` to its system, and with `config.adapted` set."""
    update = {"system": load_system(recognizer.system, changes), "adapted": adapted}
    return recognizer.rebuilt(recognizer.config.model_copy(update=update))
