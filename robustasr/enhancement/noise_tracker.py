"""Following the noise through a recording, wherever its pauses lie."""

from torch import Tensor, nn

from robustasr._tensor import length_mask, plus_tiny, resolve_lengths, zero_padding
from robustasr.enhancement.spectral import HOP_MS, LEAST_POWER
from robustasr.errors import check_range
from robustasr.frontend.compression import pole_for
from robustasr.frontend.recursion import one_pole

_BLOCK_MS = 64.0
"""The noise is estimated once for each block of this many milliseconds. Longer blocks give a
steadier and cheaper estimate, which follows changes more slowly."""
_SPEECH_OVER_MINIMUM = 8.0
"""A block with this multiple of the nearby minimum power is as likely to be speech as to be noise.
Raising it lets louder blocks count as noise."""


class NoiseTracker(nn.Module):
    """Estimates the power of the noise in each bin of `(batch, frames, bins)` power spectra.

    It follows Cohen and Berdugo, "Noise estimation by minima controlled recursive averaging for
    robust speech enhancement": a bin is taken for noise while it stays near its own minimum, and
    the noise is the running mean of such bins. Here the minimum and the mean look both ways in
    time, so a recording may begin with speech. Digital silence is not taken for noise.

    Args:
        hop_ms: The time from one frame to the next, in milliseconds.
        window_ms: The span over which the minimum is sought, in milliseconds. It must be long
            enough to hold a pause of the speech.
        memory_ms: The time constant of the running mean, in milliseconds. A shorter memory follows
            a changing noise more closely.

    Raises:
        InputError: If `hop_ms` is outside 1 to 1000, `window_ms` is outside 128 to 60000, or
            `memory_ms` is too short or too long.
    """

    def __init__(
        self, hop_ms: float = HOP_MS, window_ms: float = 1500.0, memory_ms: float = 500.0
    ) -> None:
        super().__init__()
        check_range("hop_ms", hop_ms, 1, 1000)
        check_range("window_ms", window_ms, 2 * _BLOCK_MS, 60_000)
        self.block = max(round(_BLOCK_MS / hop_ms), 1)
        """The length of a block, in frames."""
        self.reach = round(window_ms / 2 / (self.block * hop_ms))
        """The number of blocks on each side among which the minimum is sought."""
        self.pole = pole_for(memory_ms, self.block * hop_ms)

    def forward(self, power: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Estimate the noise in `(batch, frames, bins)` power spectra.

        Returns:
            `(batch, frames, bins)` powers of the noise, which are zero past an item's end.

        Raises:
            InputError: If `lengths` is not one integer for each item, from 0 to the padded size.
        """
        lengths = resolve_lengths(power, lengths)
        return zero_padding(self.unmasked(zero_padding(power, lengths), lengths), lengths)

    def unmasked(self, power: Tensor, lengths: Tensor) -> Tensor:
        """Estimate the noise as `forward` does, but without clearing the padding.

        The padding of `power` must be almost zero already. The result is never zero.
        """
        if not power.numel():
            return power
        blocks, weights = self._blocks(power, lengths)
        steadied = self._steadied(blocks, weights)
        ratio = (steadied / (_SPEECH_OVER_MINIMUM * self._minimum(steadied, weights))).clamp_max(
            1e3
        )
        weights = weights / (1 + ratio.square().square())
        noise = self._both_ways(weights * blocks) / plus_tiny(self._both_ways(weights), 1e-15)
        noise = plus_tiny(noise, LEAST_POWER).repeat_interleave(self.block, 1)
        return noise[:, : power.shape[1]]

    def _blocks(self, power: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each block's mean power, and its `(batch, blocks, 1)` number of frames with sound."""
        has_sound = length_mask(lengths, power.shape[1]) & (power.amax(2) > 2 * LEAST_POWER)

        def summed(values: Tensor) -> Tensor:
            padded = nn.functional.pad(values, (0, 0, 0, -values.shape[1] % self.block))
            return padded.unflatten(1, (-1, self.block)).sum(2)

        counts = summed(has_sound[..., None].to(power))
        return summed(power) / counts.clamp_min(1), counts

    def _steadied(self, blocks: Tensor, weights: Tensor) -> Tensor:
        """Smooth the blocks' powers over the neighbouring bins and the neighbouring blocks."""
        wide = nn.functional.pad(blocks * weights, (1, 1), mode="replicate")
        across = (wide[..., :-2] + 2 * wide[..., 1:-1] + wide[..., 2:]) / 4

        def along(values: Tensor) -> Tensor:
            padded = nn.functional.pad(values, (0, 0, 1, 1))
            return padded[:, :-2] + 2 * values + padded[:, 2:]

        return plus_tiny(along(across) / along(weights).clamp_min(1), LEAST_POWER)

    def _minimum(self, blocks: Tensor, weights: Tensor) -> Tensor:
        """The lowest power of each bin among the nearby blocks with sound; 1e30 if none has any."""
        least, window = blocks.masked_fill(weights == 0, 1e30), 2 * self.reach + 1
        least, covered = nn.functional.pad(least, (0, 0, self.reach, self.reach), value=1e30), 1
        # Each entry holds the minimum of `covered` consecutive blocks, and each round up to doubles
        # `covered`.
        while covered < window:
            shift = min(covered, window - covered)
            least, covered = least[:, :-shift].minimum(least[:, shift:]), covered + shift
        return least

    def _both_ways(self, values: Tensor) -> Tensor:
        """For each block, sum all the blocks with the weight `pole ** distance`."""
        return one_pole(values, self.pole) + one_pole(values.flip(1), self.pole).flip(1) - values
