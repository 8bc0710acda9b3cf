"""The front-end: framing, an estimator, an output form, a lifter, energy and deltas."""

from typing import Any

import torch
from torch import Tensor, nn

from robustasr._registry import register_built_in, registered
from robustasr._tensor import (
    at_least_float32,
    length_mask,
    plus_tiny,
    promoted,
    resolve_lengths,
    zero_padding,
)
from robustasr._waveforms import AudioBatch, batch
from robustasr.frontend.analysis import analyse, in_blocks
from robustasr.frontend.config import ALL_NAMES, FrontendConfig, with_defaults
from robustasr.frontend.deltas import Deltas
from robustasr.frontend.embedding import Embedding
from robustasr.frontend.estimators import (
    HTK_LEVEL,
    compression_stage,
    estimator_stages,
    level_exponent,
    output_form,
)
from robustasr.frontend.framing import Framing, Preemphasis, log_energy
from robustasr.frontend.lifter import Lifter


@register_built_in("frontend", *ALL_NAMES)
class Frontend(nn.Module):
    """Turns waveforms into features. Make one with `build`.

    Call it on `(batch, samples)` and, if they are padded, their `(batch,)` lengths; or on NumPy
    arrays, paths, or a list of recordings of any lengths. It returns `(batch, frames, dim)`
    features, which are zero past an item's end, and each item's number of frames.

    Args:
        config: The estimator, the output form and all other options.
        load_weights: False leaves the pretrained `embedding` empty, for `load_state_dict` to fill.

    Raises:
        InputError: If the options do not suit a stage, such as a filter bank of "pncc" with a band
            that holds no bin of the spectrum, or the weights of "embedding" are missing or are the
            wrong file.
    """

    def __init__(self, config: FrontendConfig, load_weights: bool = True) -> None:
        super().__init__()
        self.config = config
        self.embedding = None
        if config.pretrained:
            learnable = "encoder" in config.learnable
            self.embedding = Embedding(config.sample_rate, config.inner_layers, learnable)
            if load_weights:
                self.embedding.encoder.load_pretrained(config.weights)
        analysis, modelling = ([], []) if config.pretrained else estimator_stages(config)
        self.preemphasis: nn.Module = nn.Identity()
        if config.preemphasis or "preemphasis" in config.learnable:
            stage = Preemphasis(config.preemphasis, "preemphasis" in config.learnable, config.htk)
            if config.htk:  # HTK emphasises each frame on its own, after measuring its energy.
                analysis.insert(0, stage)
            else:
                self.preemphasis = stage
        self.framing = Framing(config.frame_size, config.hop_size)
        self.analysis = nn.Sequential(*analysis)
        self.compression = compression_stage(config)
        self.modelling = nn.Sequential(*modelling)
        self.form = nn.Identity() if config.pretrained else output_form(config)
        self.lifter = Lifter(
            config.lifter, config.width, config.lifter_length, "lifter" in config.learnable
        )
        self.deltas = self._deltas(config.delta_ms, config.delta_delta_ms)
        self.energy_deltas = self._deltas(
            config.delta_ms if config.energy_delta_ms is None else config.energy_delta_ms,
            config.delta_delta_ms
            if config.energy_delta_delta_ms is None
            else config.energy_delta_delta_ms,
        )
        self.streams: dict[str, int] = {}
        """The name and width of each part of the feature vector, in order."""
        for order, prefix in enumerate(("", "delta_", "delta_delta_")):
            if order <= len(self.deltas):
                self.streams[f"{prefix}spectrum"] = config.width
            wanted = order <= len(self.energy_deltas) and (order > 0 or config.static_energy)
            if config.energy != "none" and wanted:
                self.streams[f"{prefix}energy"] = 1

    def _deltas(self, first_ms: float | None, second_ms: float | None) -> nn.ModuleList:
        windows = [first_ms, second_ms] if first_ms else []
        return nn.ModuleList(Deltas(window, self.config.hop_ms) for window in windows if window)

    @property
    def dim(self) -> int:
        """The width of the feature vector."""
        return sum(self.streams.values())

    @property
    def htk_kind(self) -> str:
        """HTK's parameter kind for these features, such as "MFCC_E_D"; "USER" if HTK has none."""
        config, streams = self.config, list(self.streams)
        base = {"fb-c": "MFCC", "fb-e": "FBANK", "lp-c": "LPCEPSTRA", "plp-c": "PLP"}
        energy = {"none": "", "log": "_E", "c0": "_0"}[config.energy]
        regular = not energy or len(streams) == 2 * (1 + len(self.deltas))
        if config.canonical not in base or not regular:
            return "USER"
        return base[config.canonical] + energy + "_D_A"[: 2 * len(self.deltas)]

    def forward(
        self, waveforms: AudioBatch, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Compute the features of a batch of recordings.

        Args:
            waveforms: `(batch, samples)` or `(samples,)` as a tensor or a NumPy array, the path of
                an audio file, or a list of recordings. Only files are resampled.
            lengths: `(batch,)` numbers of samples, if the waveforms are padded.

        Returns:
            The `(batch, frames, dim)` features, and each item's number of frames, `(batch,)`.

        Raises:
            InputError: If a file cannot be read, the audio has the wrong shape or is an empty list,
                or `lengths` does not fit the waveforms or comes with a file or a list.
        """
        waveforms, lengths = batch(waveforms, lengths, self.config.sample_rate, self.lifter.weights)
        dtype = torch.promote_types(waveforms.dtype, self.lifter.weights.dtype)
        statics, lengths = self._statics(waveforms, lengths)
        parts = {"spectrum": self.lifter(statics[..., :-1]), "energy": statics[..., -1:]}
        groups = [(["spectrum"], self.deltas), (["energy"], self.energy_deltas)]
        if "delta_energy" not in self.streams:
            groups = groups[:1]
        elif [stage.width for stage in self.deltas] == [s.width for s in self.energy_deltas]:
            # The spectrum and the energy have the same delta windows, so one pass serves both.
            groups = [(["spectrum", "energy"], self.deltas)]
        for names, stages in groups if self.deltas or len(groups) > 1 else ():
            values = torch.cat([parts[name] for name in names], -1)
            widths = [parts[name].shape[-1] for name in names]
            for stage in stages:
                values, names = stage(values, lengths), [f"delta_{name}" for name in names]
                parts |= dict(zip(names, values.split(widths, -1), strict=True))
        first, *others = (parts[name] for name in self.streams)
        features = torch.cat([first, *others], -1) if others else first
        return zero_padding(features.to(dtype), lengths), lengths

    def split(self, features: Tensor) -> dict[str, Tensor]:
        """Split features into their streams, such as the cepstrum and its deltas, by name."""
        return dict(zip(self.streams, features.split(list(self.streams.values()), -1), strict=True))

    @torch.no_grad()
    def fit(self, waveforms: AudioBatch, lengths: Tensor | None = None) -> None:
        """Estimate the weights of the lifter "isd" from training speech.

        With any other lifter this does nothing. The arguments are the same as for calling the
        module.

        Raises:
            InputError: If `forward` would refuse the audio, or its features hold NaN or infinity.
        """
        if self.config.lifter == "isd":
            statics, lengths = self._statics(waveforms, lengths)
            self.lifter.fit(statics[length_mask(lengths, statics.shape[1])][:, :-1])

    def _statics(self, audio: AudioBatch, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Compute the unliftered coefficients followed by the energy, and the numbers of frames.

        The work is in float32 or better, since half precision is too coarse.
        """
        waveforms, lengths = batch(audio, lengths, self.config.sample_rate, self.lifter.weights)
        waveforms = at_least_float32(promoted(waveforms, self.lifter.weights.dtype))
        samples = resolve_lengths(waveforms, lengths)
        # Frames on the padding are dropped in the end, but a NaN in them would spoil gradients.
        wants_gradient = torch.is_grad_enabled() and (
            waveforms.requires_grad or self.config.learnable
        )
        if lengths is not None and wants_gradient:
            waveforms = zero_padding(waveforms, samples)
        waveforms = self.preemphasis(waveforms)
        frames, counts = self.framing(waveforms, samples)
        if frames.numel() == 0:
            return frames.new_zeros(*frames.shape[:2], self.config.width + 1), counts
        if self.embedding is not None:
            timing = frames.shape[1], self.config.frame_size, self.config.hop_size
            values = self.embedding.at_frames(waveforms, samples, *timing)
            return torch.cat([values, log_energy(frames)[..., None]], -1), counts

        estimate, level = analyse(self.analysis, waveforms, self.framing.size, self.framing.hop)
        # This stage compares frames with each other, so each frame gets its level back first.
        if self.compression is not None:
            estimate = self.compression(estimate * level.exp(), counts)
            estimate, level = plus_tiny(estimate, 1e-30), torch.zeros_like(level)
        offset = HTK_LEVEL if self.config.htk else 0.0
        if offset or level_exponent(self.config) != 1:
            level = (level + offset) * level_exponent(self.config)
        statics = self.form(self.modelling(estimate), level)
        if self.config.energy == "log":
            (energy,) = in_blocks(lambda x: [log_energy(x)[..., None]], frames)
            statics = torch.cat([statics[..., :-1], energy + offset], -1)
        return statics, counts


def build(name: str, sample_rate: int = 8000, **options: Any) -> Frontend:
    """Make a front-end, a module that turns waveforms into features.

    Args:
        name: Such as "mfcc", "lpcc", "osalpc" or "plp". The manual's page on front-ends lists all.
            The name of a registered class gives a module of that class.
        sample_rate: The sample rate of the waveforms, in hertz.
        **options: Fields of `FrontendConfig`, such as `order`, `frame_ms` or `delta_ms`.

    Raises:
        InputError: If the front-end or an option is unknown, an option's value cannot be used, or
            the weights of "embedding" cannot be loaded.

    Examples:
        >>> front = build("osa-lp-c", sample_rate=8000, order=12, delta_ms=40)
        >>> features, lengths = front(torch.randn(2, 4000), torch.tensor([4000, 1000]))
        >>> features.shape, lengths
        (torch.Size([2, 48, 24]), tensor([48, 10]))
    """
    if name not in ALL_NAMES:
        return registered("frontend", name)(sample_rate=sample_rate, **options)
    options = with_defaults({"name": name, "sample_rate": sample_rate, **options})
    for key in ("taps", "learnable"):
        if isinstance(options.get(key), list):
            options[key] = tuple(options[key])
    if isinstance(options.get("learnable"), str):
        options["learnable"] = (options["learnable"],)
    if options.get("weights") is not None:
        options["weights"] = str(options["weights"])
    return Frontend(FrontendConfig(**options))
