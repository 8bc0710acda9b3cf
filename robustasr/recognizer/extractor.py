"""From raw waveforms to the features that a system's model takes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from robustasr._registry import label
from robustasr._tensor import length_mask, resolve_lengths
from robustasr._waveforms import AudioBatch, batch
from robustasr.adaptation.silence import background_mean
from robustasr.errors import InputError
from robustasr.frontend import ECMN, Frontend, FrontendConfig, SpeechDetector
from robustasr.frontend.detection import detect, fill_pauses
from robustasr.frontend.normalization import Moments, moments, subtract_means
from robustasr.recognizer import own_frontend, parts
from robustasr.recognizer.conditioning import FAINT_DB, condition, crop
from robustasr.recognizer.options import System
from robustasr.recognizer.part_options import OwnFrontend

USE_THE_REGISTRY = "Register its class with `robustasr.register`, and train a system with that"
"""The advice that ends an error message about a module that was replaced by assignment."""


class Features(NamedTuple):
    """A batch of features, with what the speech detector found in each frame."""

    values: Tensor
    """`(batch, frames, dim)` features."""
    lengths: Tensor
    """`(batch,)` numbers of valid frames."""
    speech: Tensor
    """`(batch, frames)` probabilities of speech."""
    snr: Tensor
    """`(batch, frames)` decibels above the noise."""
    offset: Tensor
    """`(batch,)` seconds that were cut from the start of each recording."""
    background: Tensor | None = None
    """`(batch, dim)` mean features of each recording's quietest frames, taken before endpointing
    cut the margins off. None if there was no endpointing."""

    def word_span(self) -> Tensor:
        """A `(batch, frames)` mask from the first speech frame to the last.

        An item without speech has all its valid frames marked.
        """
        return fill_pauses(self.speech > 0.5, self.lengths)

    def each_snr(self) -> list[Tensor]:
        """The `snr` of each item, without padding."""
        return [row[:n] for row, n in zip(self.snr, self.lengths.tolist(), strict=True)]


def padded_batch(
    audio: AudioBatch, lengths: Tensor | None, sample_rate: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Convert any form of audio to padded `(batch, samples)` and their `(batch,)` lengths.

    Files are resampled to `sample_rate`. The samples get the dtype and the device of `like`.
    """
    waveforms, lengths = batch(audio, lengths, sample_rate, like)
    if not len(waveforms):
        raise InputError("the batch holds no waveforms")
    waveforms = waveforms.to(like)
    return waveforms, resolve_lengths(waveforms, lengths)


def is_replica(module: nn.Module) -> bool:
    """Whether `DataParallel` made this module as a replica, whose submodules it must assign."""
    return getattr(module, "_is_replica", False)


def _widened(span: Tensor, frames: int) -> Tensor:
    """Extend the span in each row of a `(batch, frames)` mask by `frames` at each end.

    A negative number shortens the span, by at most a quarter of its length at each end.
    """
    if frames >= 0:
        return nn.functional.max_pool1d(span[:, None].float(), 2 * frames + 1, 1, frames)[:, 0] > 0
    # `rank` numbers the frames of a span from 1 to `size`: 0 0 1 1 1 0 becomes 0 0 1 2 3 3.
    rank, size = span.cumsum(1), span.sum(1, keepdim=True)
    cut = (size // 4).clamp_max(-frames)
    return span & (rank > cut) & (rank <= size - cut)


class Extractor(nn.Module):
    """Conditioning, the front-end, speech detection and normalisation.

    Args:
        system: Its sections `conditioning`, `frontend` and `normalization` configure the steps.
        load_weights: False leaves a pretrained front-end without weights, for `load_state_dict` to
            fill.
        template_frontend: The options of a second front-end, which replaces the first for training
            speech, such as the templates of DTW.
    """

    frontend: Any
    """A `Frontend`, or a module of any other registered class."""
    template_frontend: Any
    """The `Frontend` for training speech, or None if `frontend` serves for that too."""

    def __init__(
        self,
        system: System,
        load_weights: bool = True,
        template_frontend: FrontendConfig | None = None,
    ) -> None:
        super().__init__()
        self.config = config = system.frontend
        self.conditioning, self.normalization = system.conditioning, system.normalization
        if isinstance(config, OwnFrontend):
            self.frontend = own_frontend.build(config)
            statics = self.frontend.dim
        else:
            self.frontend = Frontend(config, load_weights)
            statics = config.width + ("energy" in self.frontend.streams)
        self.streams, dim = own_frontend.streams_of(self.frontend), self.frontend.dim
        self.template_frontend = template_frontend and Frontend(template_frontend, load_weights)
        if self.template_frontend and self.template_frontend.dim != dim:
            raise InputError("template_frontend must give as many features as the front-end")
        if name := self.normalization.name:
            self.normalizer = parts.make("normalization", name, self.normalization.own, dim=dim)
        self.detector = SpeechDetector(config.sample_rate, config.frame_ms, config.hop_ms)
        self.statics: int = statics
        """How many leading dimensions are known not to be deltas."""
        self.normalized: int = dim if self.normalization.variance else statics
        """How many leading dimensions are normalised. Deltas have no mean to remove, so they count
        only if variances are normalised too."""
        self.speaker = ECMN(self.normalized, self.normalization.means != "common")
        """Holds the means and variances of the speaker that `adapt` has adapted the model to."""

    def __setattr__(self, name: str, value: Any) -> None:
        is_built = "speaker" in vars(self).get("_modules", ())
        if isinstance(value, nn.Module) and is_built and not is_replica(self):
            raise InputError(
                f"extractor.{name} cannot be replaced, since a model file could not name the new "
                f"module. {USE_THE_REGISTRY}"
            )
        super().__setattr__(name, value)

    def condition(
        self, waveforms: Tensor, lengths: Tensor | None, trim: bool = True, training: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Condition `(batch, samples)` as the system says, and pad them to at least one frame.

        `trim` and `training` are as in `forward`.

        Returns:
            The waveforms, their `(batch,)` lengths, and the `(batch,)` numbers of samples that were
            cut from their starts.
        """
        config, options = self.config, self.conditioning
        dither = FAINT_DB if options.dither else None
        waveforms, lengths, start = condition(
            *padded_batch(waveforms, lengths, config.sample_rate, self.speaker.mean),
            config.sample_rate,
            options.normalize_level,
            trim,
            dither if training else options.masking_db or dither,
        )
        if (missing := config.frame_size - waveforms.shape[1]) > 0:
            waveforms = nn.functional.pad(waveforms, (0, missing))
        return waveforms, lengths.clamp_min(config.frame_size), start

    def forward(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        trim: bool = True,
        training: bool = False,
        values: bool = True,
    ) -> Features:
        """Compute the features and detect speech. Subtracting means is left to `normalize`.

        Args:
            waveforms: `(batch, samples)` at the system's rate.
            lengths: `(batch,)` numbers of valid samples, if the waveforms are padded.
            trim: Whether digital silence is cut from the ends and, if the system has endpointing,
                the frames around the speech too.
            training: Whether this is training speech. It gets no masking noise, and passes through
                `template_frontend` if there is one.
            values: False skips the front-end and only detects speech. The features then have a
                `dim` of zero.
        """
        waveforms, samples, start = self.condition(waveforms, lengths, trim, training)
        with torch.no_grad():
            bands, lengths = self.detector.bands(waveforms, samples)
            speech, snr = detect(bands, lengths, self.detector.range_db)
        found = self._values(waveforms, samples, training)[0] if values else bands[..., :0]
        features = Features(found, lengths, speech, snr, start / self.config.sample_rate)
        if not (self.conditioning.endpoint and trim):
            return features
        keep = _widened(features.word_span(), self.conditioning.endpoint_margin)
        keep = keep & length_mask(lengths, keep.shape[1])
        background = background_mean(found, snr, lengths)
        found, lengths, first = crop(found, keep)
        offset = features.offset + first * self.config.hop_ms / 1000
        speech, snr = crop(speech, keep)[0], crop(snr, keep)[0]
        return Features(found, lengths, speech, snr, offset, background)

    def fit(self, waveforms: Tensor, lengths: Tensor) -> None:
        """Fit each front-end that has a method `fit` to `(batch, samples)` of training speech."""
        conditioned = self.condition(waveforms, lengths, training=True)[:2]
        for frontend in (self.frontend, self.template_frontend):
            if hasattr(frontend, "fit"):
                frontend.fit(*conditioned)

    def values(self, waveforms: Tensor, lengths: Tensor) -> Features:
        """A faster `forward` that trims nothing, detects nothing and marks all frames as speech."""
        waveforms, samples, start = self.condition(waveforms, lengths, trim=False)
        values, lengths = self._values(waveforms, samples)
        speech = length_mask(lengths, values.shape[1]).to(values)
        return Features(values, lengths, speech, torch.zeros_like(speech), start)

    def plain_features(self, waveform: Tensor) -> Tensor:
        """The `(frames, dim)` features of `(samples,)`, without conditioning or normalisation."""
        if not isinstance(self.config, OwnFrontend):
            return self.frontend(waveform[None])[0][0]
        lengths = torch.tensor([len(waveform)], device=waveform.device)
        values, frames = own_frontend.features(self.frontend, self.config, waveform[None], lengths)
        return values[0, : int(frames)]

    def _values(
        self, waveforms: Tensor, lengths: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The front-end's features, after any registered normalisation, and their lengths."""
        if isinstance(self.config, OwnFrontend):
            found = own_frontend.on_usual_frames(self.frontend, self.config, waveforms, lengths)
        elif training and self.template_frontend:
            found = self.template_frontend(waveforms, lengths)
        else:
            found = self.frontend(waveforms, lengths)
        if self.normalization.name is None:
            return found
        (given, lengths), what = found, label("normalization", self.normalization.name)
        output = self.normalizer(given, lengths)
        output = parts.checked_shape(what, output, given.shape, "(batch, frames, dim)")
        return parts.checked_values(what, output, lengths, given), lengths

    def spoken(self, features: Features) -> Tensor:
        """A `(batch, frames)` mask of the frames that normalisation treats as speech.

        Pauses between words are included unless `normalization.pauses` is set. An item without
        speech has all its valid frames marked.
        """
        if not self.normalization.pauses:
            return features.word_span()
        speech = features.speech > 0.5
        return speech.where(speech.any(1, keepdim=True), features.word_span())

    def moments(self, features: Features) -> Moments:
        """Each item's sums over speech and non-speech frames, for its means and variances."""
        return moments(
            features.values[..., : self.normalized], features.lengths, self.spoken(features)
        )

    def normalize(
        self, features: Features, sums: Moments | None = None, adapted: bool = False
    ) -> Tensor:
        """Subtract the means, and divide by the deviations, as the system's options say.

        Args:
            features: The output of `forward`.
            sums: The moments to normalise each item by, such as those of its speaker. By default
                each item's own.
            adapted: Whether to use the stored statistics of `speaker` in place of any moments.

        Returns:
            `(batch, frames, dim)` features.
        """
        options = self.normalization
        if options.scope == "none":
            return features.values
        if adapted:
            mean, variance = self.speaker.mean, self.speaker.variance
        else:
            mean, variance = (sums or self.moments(features)).mean_and_variance(
                self.speaker.separate
            )
        head, tail = features.values.tensor_split([self.normalized], -1)
        # With `classes` None, every frame gets the statistics of the speech frames.
        classes = self.spoken(features) if options.means == "separate" else None
        head = subtract_means(
            head, mean, variance if options.variance else None, features.lengths, classes
        )
        return torch.cat([head, tail], -1)
