"""What other front-ends do in place of MFCC's logarithm.

Each module here turns `(batch, frames, bands)` energies, with optional `(batch,)` lengths, into
values of the same shape, which are zero past an item's end.
"""

import math

import torch
from torch import Tensor, nn

from robustasr._tensor import (
    at_least_float32,
    exact_matmul,
    length_mask,
    plus_tiny,
    promoted,
    resolve_lengths,
    weighted_mean,
    zero_padding,
)
from robustasr.errors import InputError, check_range
from robustasr.frontend.deltas import deltas
from robustasr.frontend.recursion import decaying_peak, delayed, lower_envelope, one_pole

_LEAST_ENERGY = 1e-20
"""Added to every energy, so that digital silence has a logarithm and a ratio."""


def pole_for(memory_ms: float, hop_ms: float) -> float:
    """The pole of a one-pole smoother whose time constant is `memory_ms`."""
    check_range("hop_ms", hop_ms, 1, 1000)
    check_range("memory_ms", memory_ms, hop_ms / 2, 100_000)
    return math.exp(-hop_ms / memory_ms)


def _checked(energies: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    """Check the energies, clear their padding, and floor them above zero. Also give the lengths."""
    if energies.ndim != 3:
        shape = tuple(energies.shape)
        raise InputError(f"energies must have the shape (batch, frames, bands), not {shape}")
    lengths = resolve_lengths(energies, lengths)
    return plus_tiny(zero_padding(at_least_float32(energies), lengths), _LEAST_ENERGY), lengths


def _first_frame(values: Tensor) -> Tensor:
    """The first frame as `(batch, bands)`, or zeros if there are no frames."""
    return values[:, :1].sum(1)


def _power(values: Tensor, exponent: float | Tensor) -> Tensor:
    """Compute `values ** exponent` for positive values, several times faster than `**` on a CPU."""
    return (values.log() * exponent).exp()


class CubeRoot(nn.Module):
    """The cube root of each band's amplitude, as in Shao and Wang's gammatone cepstra."""

    def forward(self, energies: Tensor, lengths: Tensor | None = None) -> Tensor:
        energies, lengths = _checked(energies, lengths)
        return zero_padding(_power(energies, 1 / 6), lengths)


class Rasta(nn.Module):
    """Removes what changes too slowly or too quickly to be speech, such as a fixed channel.

    This is the band-pass filter of Hermansky and Morgan, "RASTA processing of speech", on the log
    of each band. It starts as if the first frame had always been there, and its output is turned
    back into energies.

    Args:
        hop_ms: The time from one frame to the next, in milliseconds.
        memory_ms: The time constant of the filter's pole, in milliseconds. A shorter memory adapts
            sooner. At a hop of 10 ms, 160 gives the pole of 0.94 that the authors' programs use,
            and 495 the 0.98 of their paper.

    Raises:
        InputError: If `hop_ms` is outside 1 to 1000, or `memory_ms` is under half a hop or over 100
            seconds.
    """

    def __init__(self, hop_ms: float = 10.0, memory_ms: float = 160.0) -> None:
        super().__init__()
        self.pole = pole_for(memory_ms, hop_ms)

    def forward(self, energies: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Filter `(batch, frames, bands)` energies. The result has the same shape.

        Raises:
            InputError: If the energies do not have three axes, or `lengths` is not one integer for
                each item, from 0 to the padded size.
        """
        energies, lengths = _checked(energies, lengths)
        # The filter's numerator, 0.1 (2 z^2 + z - z^-1 - 2 z^-2), is the slope over five frames.
        filtered = one_pole(deltas(energies.log(), 2, lengths), self.pole)
        return zero_padding(filtered.clamp(-80, 80).exp(), lengths)  # float32 ends at exp(88).


class PCEN(nn.Module):
    """Per-channel energy normalisation: an automatic gain control for each band, then a root.

    From Wang et al., "Trainable frontend for robust and far-field keyword spotting". With E a
    band's energy and M its smoothed past, the output is
    (E / (epsilon + M)^gain + bias)^power - bias^power. The smoother starts at the first frame.

    Args:
        num_bands: The number of bands. Each has its own memory, gain, bias and power.
        hop_ms: The time from one frame to the next, in milliseconds.
        memory_ms: The time constant of the smoother, in milliseconds. A shorter memory stresses
            onsets more.
        gain: The strength of the gain control: almost none near 0, while 1 removes the level
            wholly.
        bias: Added before the root. A greater bias flattens quiet sounds more.
        power: The exponent of the root, at most 1. A smaller power compresses more.
        epsilon: Energies far below this are taken for silence, and not amplified.
        learnable: Whether the memory, gain, bias and power are parameters. Their logs are what is
            learnt, so that they stay positive.

    Raises:
        InputError: If an option is out of range. In particular, `gain` and `power` must lie between
            1e-6 and 1, and `memory_ms` must be at least half a hop.

    Examples:
        A steady energy of any size comes out as (1 + 3)^0.5 - 3^0.5:

        >>> layer = PCEN(num_bands=2, gain=1.0, bias=3.0, learnable=False)
        >>> layer(torch.tensor([[[5.0, 5000.0]]]))
        tensor([[[0.2679, 0.2679]]])
    """

    log_memory: Tensor
    """The log of each band's time constant, in frames."""
    log_gain: Tensor
    log_bias: Tensor
    log_power: Tensor

    def __init__(
        self,
        num_bands: int,
        hop_ms: float = 10.0,
        memory_ms: float = 395.0,
        gain: float = 0.98,
        bias: float = 2.0,
        power: float = 0.5,
        epsilon: float = 1e-6,
        learnable: bool = True,
    ) -> None:
        super().__init__()
        check_range("num_bands", num_bands, 1, 2**16)
        check_range("epsilon", epsilon, _LEAST_ENERGY, 1e20)
        self.epsilon, memory = epsilon, -1 / math.log(pole_for(memory_ms, hop_ms))
        for name, value, most in (("gain", gain, 1), ("bias", bias, 1e6), ("power", power, 1)):
            check_range(name, value, 1e-6, most)
        for name, value in (("memory", memory), ("gain", gain), ("bias", bias), ("power", power)):
            logs = torch.full((num_bands,), math.log(value))
            self.register_parameter(f"log_{name}", nn.Parameter(logs, requires_grad=learnable))

    def forward(self, energies: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalise `(batch, frames, bands)` energies. The result has the same shape.

        Raises:
            InputError: If the energies are not `(batch, frames, num_bands)`, or `lengths` is not
                one integer for each item, from 0 to the padded size.
        """
        energies, lengths = _checked(energies, lengths)
        if energies.shape[2] != len(self.log_gain):
            bands = len(self.log_gain)
            raise InputError(f"this PCEN has {bands} bands, and the energies {energies.shape[2]}")
        energies = promoted(energies, self.log_gain.dtype)
        pole = (-(-self.log_memory.to(energies)).exp()).exp()
        gain, bias, power = self.log_gain.exp(), self.log_bias.exp(), self.log_power.exp()
        smoothed = one_pole((1 - pole) * energies, pole, _first_frame(energies))
        controlled = torch.addcmul(bias, energies, _power(self.epsilon + smoothed, -gain))
        return zero_padding(_power(controlled, power) - bias**power, lengths)


class PowerNormalization(nn.Module):
    """Suppresses the noise in each band, divides by the mean power, and takes the 15th root.

    These are the steps between the filter bank and the DCT in Kim and Stern, "Power-normalized
    cepstral coefficients (PNCC) for robust speech recognition", with the paper's constants. The
    running mean power starts at the recording's own mean, so the level changes nothing.

    Args:
        hop_ms: The time from one frame to the next, in milliseconds. The paper's poles are for 10
            ms, and are scaled to keep their time constants.

    Raises:
        InputError: If `hop_ms` is outside 1 to 1000.
    """

    _FRAMES_EACH_SIDE, _BANDS_EACH_SIDE = 2, 4
    _SPEECH_OVER_NOISE = 2.0
    """A band holds speech if its power is at least this multiple of the noise's. Raising it treats
    more bands as noise."""
    _MASKED_SHARE = 0.2
    """A power that an earlier peak masks is replaced by this fraction of that peak. Raising it
    weakens the temporal masking."""

    def __init__(self, hop_ms: float = 10.0) -> None:
        super().__init__()
        check_range("hop_ms", hop_ms, 1, 1000)
        self.slow, self.fast, self.masking = (pole ** (hop_ms / 10) for pole in (0.999, 0.5, 0.85))

    def forward(self, energies: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Normalise `(batch, frames, bands)` energies. The result has the same shape.

        Raises:
            InputError: If the energies do not have three axes, or `lengths` is not one integer for
                each item, from 0 to the padded size.
        """
        energies, lengths = _checked(energies, lengths)
        present = length_mask(lengths, energies.shape[1]).to(energies)
        medium = plus_tiny(self._medium_time(energies, present), _LEAST_ENERGY)
        cleaned = self._without_noise(medium)
        # Where a sound ends in digital silence, an unbounded gain would overflow the gradient.
        weighted = energies * self._across_bands(cleaned / medium.maximum(1e-6 * cleaned))
        level = weighted.mean(2, keepdim=True)
        mean = one_pole((1 - self.slow) * level, self.slow, weighted_mean(level, present))
        # The root is infinitely steep at zero, so a band 120 dB below the mean counts as empty.
        relative = plus_tiny(weighted / plus_tiny(mean, _LEAST_ENERGY), 1e-12)
        return zero_padding(_power(relative, 1 / 15), lengths)

    def _medium_time(self, energies: Tensor, present: Tensor) -> Tensor:
        """Average each band over the nearby frames, leaving out those that are not `present`."""
        reach, frames = self._FRAMES_EACH_SIDE, energies.shape[1]

        def summed(values: Tensor) -> Tensor:
            padded = nn.functional.pad(values, (0, 0, reach, reach))
            first, *others = (padded.narrow(1, shift, frames) for shift in range(2 * reach + 1))
            return sum(others, first)

        return summed(energies) / summed(present[..., None]).clamp_min(1)

    def _without_noise(self, medium: Tensor) -> Tensor:
        """The paper's asymmetric noise suppression with temporal masking."""
        noise = lower_envelope(medium, self.slow, self.fast, 0.9 * _first_frame(medium))
        speech = (medium - noise).clamp_min(0)
        floor = lower_envelope(speech, self.slow, self.fast, 0.9 * _first_frame(speech))
        peak = delayed(decaying_peak(speech, self.masking), 0 * _first_frame(speech))
        unmasked = speech.where(speech >= self.masking * peak, self._MASKED_SHARE * peak)
        return unmasked.maximum(floor).where(medium >= self._SPEECH_OVER_NOISE * noise, floor)

    def _across_bands(self, gains: Tensor) -> Tensor:
        """Average each gain over the nearby bands."""
        band = torch.arange(gains.shape[2], device=gains.device)
        is_near = ((band[:, None] - band).abs() <= self._BANDS_EACH_SIDE).to(gains)
        return exact_matmul(gains, is_near / is_near.sum(0))
