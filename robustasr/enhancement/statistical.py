"""The enhancers that need no training."""

from typing import ClassVar

from torch import Tensor

from robustasr._registry import register_built_in
from robustasr.enhancement.noise_tracker import NoiseTracker
from robustasr.enhancement.spectral import SpectralEnhancer
from robustasr.enhancement.speech_power import speech_power
from robustasr.errors import check_range


@register_built_in("enhancer", "wiener")
class Wiener(SpectralEnhancer):
    """Wiener's filter, with the decision-directed SNR of Ephraim and Malah.

    Call it on `(batch, samples)` and, if they are padded, their `(batch,)` lengths. The noise
    comes from a `NoiseTracker`, so a recording need not begin with a pause.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz.
        floor: The smallest gain of a bin, as a ratio of amplitudes. A lower floor removes more of
            the noise, and of the speech too.
        smoothing: The weight of the previous frame in each frame's SNR. A greater weight leaves a
            steadier background, but blurs the start of a sound.

    Raises:
        InputError: If `sample_rate` is outside 1000 to 192000, `floor` is outside 1e-4 to 1, or
            `smoothing` is outside 0 to 0.9999.

    Examples:
        >>> import torch
        >>> noise = torch.randn(1, 16000)
        >>> bool(Wiener(8000)(noise).std() < noise.std() / 3)
        True
    """

    _log_mmse: ClassVar[bool] = False

    def __init__(self, sample_rate: int, floor: float = 0.1, smoothing: float = 0.96) -> None:
        super().__init__(sample_rate, floor)
        check_range("smoothing", smoothing, 0, 0.9999)
        self.smoothing, self.tracker = smoothing, NoiseTracker()

    def gains(self, power: Tensor, frames: Tensor) -> Tensor:
        noisy_power = (power / self.tracker.unmasked(power, frames)).clamp_min(1e-10)
        return (speech_power(noisy_power, self.smoothing, self._log_mmse) / noisy_power).sqrt()


@register_built_in("enhancer", "logmmse")
class LogMMSE(Wiener):
    """Estimates the log of each bin's amplitude with the least squared error.

    From Ephraim and Malah, "Speech enhancement using a minimum mean-square error log-spectral
    amplitude estimator". Call it on `(batch, samples)` and, if they are padded, their `(batch,)`
    lengths. The noise comes from a `NoiseTracker`.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz.
        floor: The smallest gain of a bin, as a ratio of amplitudes. A lower floor removes more of
            the noise, and of the speech too.
        smoothing: The weight of the previous frame in each frame's SNR. A greater weight leaves a
            steadier background, but blurs the start of a sound.

    Raises:
        InputError: If `sample_rate` is outside 1000 to 192000, `floor` is outside 1e-4 to 1, or
            `smoothing` is outside 0 to 0.9999.
    """

    _log_mmse = True
