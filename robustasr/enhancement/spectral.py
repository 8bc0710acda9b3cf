"""The base of the enhancers: from samples to a short-time spectrum, and back."""

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import at_least_float32, promoted, resolve_lengths, zero_padding
from robustasr._waveforms import AudioBatch, batch
from robustasr.errors import check_range
from robustasr.frontend.framing import SILENT_PEAK

HOP_MS = 16.0
"""The step between frames, in milliseconds. A frame is twice as long, so raising it gives finer
bins and coarser timing."""
LEAST_POWER = 1e-12
"""Added to the power of each bin, in a recording whose peak is one, to keep ratios finite."""


class SpectralEnhancer(WithConstants):
    """Multiplies each bin of the short-time spectrum by a gain, which a subclass's `gains` gives.

    Call it on `(batch, samples)` and, if they are padded, their `(batch,)` lengths. The gains
    depend on the whole recording and not on its level.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz.
        floor: The smallest gain of a bin, as a ratio of amplitudes. A lower floor removes more of
            the noise, and of the speech too.
    """

    window: Tensor

    def __init__(self, sample_rate: int, floor: float) -> None:
        super().__init__()
        check_range("sample_rate", sample_rate, 1000, 192_000)
        check_range("floor", floor, 1e-4, 1)
        self.sample_rate, self.floor = sample_rate, floor
        self.hop = round(HOP_MS * sample_rate / 1000)
        # The window is applied before the FFT and after its inverse. The squares of overlapping
        # windows sum to one, so a gain of one gives the samples back.
        self.register_constant(
            "window", lambda: torch.hann_window(2 * self.hop, dtype=torch.float64) ** 0.5
        )

    def gains(self, power: Tensor, frames: Tensor) -> Tensor:
        """Compute a gain for each bin of the `(batch, frames, bins)` powers.

        `frames` is `(batch,)`, the number of valid frames in each item.
        """
        raise NotImplementedError

    def forward(self, waveforms: AudioBatch, lengths: Tensor | None = None) -> Tensor:
        """Reduce the noise in a batch of recordings.

        Args:
            waveforms: `(batch, samples)` or `(samples,)` as a tensor or a NumPy array, the path of
                an audio file, or a list of recordings.
            lengths: `(batch,)` numbers of samples, if the waveforms are padded.

        Returns:
            `(batch, samples)` enhanced waveforms, which are zero past an item's end.

        Raises:
            InputError: If a file cannot be read, the audio has the wrong shape or is an empty list,
                or `lengths` does not fit the waveforms or comes with a file or a list.
        """
        waveforms, lengths = batch(waveforms, lengths, self.sample_rate, self.window)
        lengths = resolve_lengths(waveforms, lengths)
        waveforms = zero_padding(promoted(waveforms, self.window.dtype), lengths)
        if not waveforms.numel():
            return waveforms
        scale = self.scale(at_least_float32(waveforms))  # Half precision has no FFT on a CPU.
        spectra = self.spectra(waveforms / scale)
        gains = self.gains(power_of(spectra), self.count_frames(lengths)).clamp(self.floor, 1)
        enhanced = self._waveforms(spectra * gains)[:, : waveforms.shape[1]] * scale
        return zero_padding(enhanced.to(waveforms.dtype), lengths)

    @staticmethod
    def scale(waveforms: Tensor) -> Tensor:
        """Each item's `(batch, 1)` peak, which is divided out and later multiplied back in.

        The peak cancels in the result, so it carries no gradient.
        """
        peak = waveforms.detach().abs().amax(1, keepdim=True)
        return peak.masked_fill(peak < SILENT_PEAK, 1.0)

    def count_frames(self, lengths: Tensor) -> Tensor:
        """For each item, the number of frames that hold at least one of its samples."""
        return (lengths + 2 * self.hop - 1) // self.hop

    def spectra(self, waveforms: Tensor) -> Tensor:
        """The complex `(batch, frames, bins)` spectra. Every sample lies in exactly two frames."""
        padded = nn.functional.pad(waveforms, (self.hop, self.hop + -waveforms.shape[1] % self.hop))
        return torch.fft.rfft(padded.unfold(1, 2 * self.hop, self.hop) * self.window)

    def _waveforms(self, spectra: Tensor) -> Tensor:
        """The inverse of `spectra`: each frame's second half, plus the next frame's first half."""
        frames, hop = torch.fft.irfft(spectra, 2 * self.hop), self.hop
        earlier = frames[:, :-1, hop:] * self.window[hop:]
        return torch.addcmul(earlier, frames[:, 1:, :hop], self.window[:hop]).flatten(1)


def power_of(spectra: Tensor) -> Tensor:
    """The power of each bin of complex spectra, which is never quite zero."""
    return (spectra.real.square() + LEAST_POWER).addcmul(spectra.imag, spectra.imag)
