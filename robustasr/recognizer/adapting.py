"""Adapting a recogniser to one speaker, channel and noise."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from robustasr._batching import pad_batch
from robustasr._tensor import length_mask
from robustasr.adaptation import Gaussian, adapt_model, cepstral_space, estimate_noise
from robustasr.adaptation.environment import noise_model
from robustasr.errors import InputError
from robustasr.hmm import HMM, GaussianHMM
from robustasr.recognizer.extractor import Features
from robustasr.recognizer.recognizer import Recognizer
from robustasr.recognizer.system import load_system


@torch.no_grad()
def adapt(
    recognizer: Recognizer, speech: Sequence[Tensor] = (), noise: Tensor | None = None
) -> Recognizer:
    """A new recogniser for the speaker of about ten unlabelled words, and for a noise recording.

    This is E-CMN/PMC (Shozakai, Nakamura and Shikano): clean words give the paper's clean
    variant and noisy ones its noisy variant. Both recordings must be at the level of later use.
    Without `noise`, a system with per-speaker means only estimates them, which is E-CMN.
    A system that compensates each utterance goes on doing so, from this channel and noise.
    """
    system = recognizer.system
    if not speech and noise is None:
        raise InputError("adaptation needs speech, noise or both")
    if system.normalization.scope == "speaker" and noise is None:
        adapted = _rebuilt(recognizer, {}, adapted=True)
        features = adapted.extractor(*pad_batch(speech))
        statics = features.values[..., : adapted.extractor.normalized]
        adapted.extractor.speaker.estimate(statics, features.lengths, features.word_span())
        return adapted

    _check_composable(recognizer, bool(speech))
    space = cepstral_space(recognizer.frontend)
    changes = {"conditioning.normalize_level": False, "normalization.scope": "none"}
    adapted = _rebuilt(
        recognizer, changes, recognizer.compensator is not None and noise is not None
    )
    background = None
    if noise is not None:
        values, lengths, *_ = adapted.extractor(noise[None])
        weights = length_mask(lengths, values.shape[1]).to(values)
        background = Gaussian(*(part[0] for part in noise_model(values, weights, space)))
    channel = _channel(adapted, adapted.extractor(*pad_batch(speech))) if speech else None
    if adapted.compensator is not None and background is not None:
        adapted.compensator.known_noise.copy_(torch.stack(background))
        background = None
    assert isinstance(adapted.model, HMM)
    adapted.model = adapt_model(adapted.model, space, background, channel)
    if channel is not None:
        adapted.speech_mean += channel
    return adapted


def _check_composable(recognizer: Recognizer, has_speech: bool) -> None:
    system = recognizer.system
    means = system.normalization
    if system.model.type not in ("gaussian", "semicontinuous"):
        raise InputError(f"a {system.model.type} model has no Gaussians to combine with noise")
    if means.scope != "none" and (means.variance or means.means == "separate"):
        raise InputError(
            "noise cannot be added to a model trained with separate means or normalised "
            "variances, which lose the level of silence; use the system ecmn-pmc"
        )
    levelled = system.conditioning.normalize_level or means.scope != "none"
    if levelled and not has_speech and recognizer.compensator is None:
        raise InputError("this model has no level of its own; give speech as well as noise")


def _rebuilt(recognizer: Recognizer, changes: dict[str, Any], adapted: bool) -> Recognizer:
    update = {"system": load_system(recognizer.system, changes), "adapted": adapted}
    rebuilt = Recognizer(recognizer.description.model_copy(update=update)).to(
        recognizer.speech_mean
    )
    rebuilt.load_state_dict(recognizer.state_dict())
    return rebuilt.eval()


def _channel(recognizer: Recognizer, features: Features) -> Tensor:
    """What must be added to the model's static means to give this speaker's."""
    if recognizer.compensator is None:
        pooled = recognizer.extractor.moments(features).pooled()
        return pooled.mean_and_variance()[0][0] - recognizer.speech_mean
    # The compensator can see the channel through noise, and finds the level anew each time.
    assert isinstance(recognizer.model, GaussianHMM)
    estimator, space = copy.copy(recognizer.compensator), cepstral_space(recognizer.frontend)
    estimator.iterations, estimator.channel_deviation = 3, 5 * estimator.channel_deviation
    noise = estimate_noise(features.values, features.lengths, space, estimator.noise_share)
    _, found = estimator.estimate(recognizer.model, space, features.values, features.lengths, noise)
    return torch.nn.functional.pad(found.channel.mean(0)[:-1], (0, 1))
