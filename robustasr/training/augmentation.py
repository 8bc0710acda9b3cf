"""Seeded random changes to training speech, for multi-condition training."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor

from robustasr._batching import pad_batch
from robustasr._tensor import length_mask
from robustasr.data.levels import SPEECH_LEVELS, active_level
from robustasr.data.noise import FLOOR_DB, GENERATED, Noise, shaped_noise
from robustasr.errors import check_choice


def mask_patches(features: Tensor, generator: Generator) -> Tensor:
    """Mask random patches of `(batch, frames, bands)` features, in the manner of SpecAugment.

    In each item, two spans of up to four frames and one span of up to a fifth of the bands are
    replaced by the item's mean over time.
    """
    count, frames, bands = features.shape

    def span(size: int, widest: float) -> Tensor:
        """A `(batch, size)` mask of one random span for each item, at most `widest` wide."""
        centre, width = torch.rand(2, count, 1, generator=generator)
        return (torch.arange(size) - centre * size).abs() < width * widest / 2

    hidden = (
        span(frames, 4)[:, :, None] | span(frames, 4)[:, :, None] | span(bands, bands / 5)[:, None]
    )
    return torch.where(hidden.to(features.device), features.mean(1, keepdim=True), features)


class Augmentation:
    """Randomly changes the speed and timbre of speech, and adds margins and noise.

    Args:
        sample_rate: The rate of the speech, in hertz.
        noises: Noise recordings to draw from. If there are any, they are drawn as often as the
            generated noises.
        snr: The lowest and the highest SNR, in decibels and as `robustasr.data.mix` defines it. Low
            SNRs are drawn more often than high ones.
        clean: The fraction of the items that get no noise.
        speech_level: Whether the SNR refers to the "mean" power of the speech or to the power of
            "active" speech, as in `mix`.
        boost_rumble: Whether a noise that lacks high frequencies is made louder than its SNR says.
            Such a rumble masks little speech for its power.
        colouring: Multiplies the size, in decibels, of the random changes to the timbre of speech
            and noise. Zero leaves the timbre unchanged.

    Raises:
        InputError: If `speech_level` is unknown, or a noise file cannot be read or holds only
            digital silence.
    """

    def __init__(
        self,
        sample_rate: int,
        noises: Sequence[str | Path] = (),
        snr: tuple[float, float] = (-6.0, 22.0),
        clean: float = 0.15,
        *,
        speech_level: str = "mean",
        boost_rumble: bool = False,
        colouring: float = 1.0,
    ) -> None:
        check_choice("speech level", speech_level, SPEECH_LEVELS)
        self.sample_rate, self.snr, self.clean = sample_rate, snr, clean
        self.speech_level, self.boost_rumble = speech_level, boost_rumble
        self.colouring = colouring
        self.generated = [Noise(name, sample_rate) for name in ("white", *GENERATED)]
        self.recorded = [Noise(source, sample_rate) for source in noises]

    def __call__(
        self, clips: Sequence[Tensor], generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Augment a list of `(samples,)` clips, with random numbers from `generator`.

        Returns:
            The changed `(batch, samples)` speech without noise, the same speech with noise, and the
            `(batch,)` lengths.
        """
        retimed, sizes = zip(*(self._retime(clip, generator) for clip in clips), strict=True)
        speech, lengths = pad_batch(retimed)
        return *self._degrade(speech, lengths, torch.tensor(sizes), generator), lengths

    def degrade(
        self, speech: Tensor, lengths: Tensor, spoken: Tensor, generator: Generator
    ) -> Tensor:
        """Change the timbre and add noise, but keep the timing of the speech.

        Args:
            speech: Padded `(batch, samples)`.
            lengths: `(batch,)` numbers of valid samples.
            spoken: `(batch,)` numbers of samples without the margins, over which the mean power of
                the speech is taken.
            generator: The source of random numbers.

        Returns:
            The noisy `(batch, samples)`.
        """
        return self._degrade(speech, lengths, spoken, generator)[1]

    def _degrade(
        self, speech: Tensor, lengths: Tensor, spoken: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Like `degrade`, but return the speech both before and after the noise is added.

        Both versions have the new timbre and a faint floor of white noise.
        """
        wide = torch.nn.functional.pad(speech, (0, -speech.shape[1] % 1024))  # For fast FFTs.
        speech = shaped_noise(wide, self._timbre(wide, 3.0, generator))[:, : speech.shape[1]]
        if self.speech_level == "active":
            rows = (row[:length] for row, length in zip(speech, lengths.tolist(), strict=True))
            level = torch.stack([active_level(row, self.sample_rate) for row in rows])[:, None]
        else:
            level = (speech.square().sum(1) / spoken).sqrt()[:, None]
        count, size = speech.shape
        mask = length_mask(lengths, size)
        floor = torch.randn(count, size, generator=generator) * 10 ** (-FLOOR_DB / 20)
        speech = (speech + floor * level) * mask

        noise = self._noise(wide, generator)[:, :size] * mask
        energy = noise.square().sum(1)
        if self.boost_rumble:
            # The first differences of white noise have twice its energy, and those of a rumble have
            # far less. This geometric mean thus understates a rumble, which is then scaled up more.
            energy = (energy * noise.diff().square().sum(1) / 2).sqrt()
        noise = noise * (energy / lengths).clamp_min(1e-20).rsqrt()[:, None]
        chance, share = torch.rand(2, count, 1, generator=generator)
        snr = self.snr[0] + (self.snr[1] - self.snr[0]) * share**1.5
        return speech, speech + noise * level * 10 ** (-snr / 20) * (chance > self.clean)

    def _retime(self, clip: Tensor, generator: Generator) -> tuple[Tensor, int]:
        """Make a clip up to 15 % shorter or longer, and add up to 0.2 s of zeros at each end.

        Returns:
            The new clip, and its number of samples without those margins.
        """
        speed, *margins = torch.rand(3, generator=generator).tolist()
        size = max(round(len(clip) * (0.85 + 0.3 * speed)), 1)
        clip = torch.nn.functional.interpolate(
            (clip - clip.mean())[None, None], size, mode="linear"
        )
        before, after = (round(max(0.3 * m - 0.1, 0) * self.sample_rate) for m in margins)
        return torch.nn.functional.pad(clip[0, 0], (before, after)), size

    def _timbre(self, like: Tensor, decibels: float, generator: Generator) -> Tensor:
        """A smooth random `(batch, bins)` power response for the `(batch, samples)` of `like`.

        In decibels, the response is a sum of five cosines over the square root of frequency. The
        weight of the nth has a standard deviation of `colouring * decibels / sqrt(n)`.
        """
        frequency = torch.linspace(0, 1, like.shape[1] // 2 + 1).sqrt()
        order, decibels = torch.arange(1.0, 6.0), self.colouring * decibels
        weights = torch.randn(len(like), 5, generator=generator) * decibels / order.sqrt()
        return (math.log(10) / 10 * weights @ (math.pi * order[:, None] * frequency).cos()).exp()

    def _noise(self, speech: Tensor, generator: Generator) -> Tensor:
        """Draw `(batch, samples)` of noise, in the shape of `speech` and at an arbitrary level.

        On average, 55 % of the items get a noise as it is, 33 % a noise with a random timbre and a
        fluctuating level, and 12 % babble made from the batch's own speech played backwards.
        """
        count, size = speech.shape
        # Each list is repeated by the other's length, so that the two are drawn equally often.
        sources = self.generated * max(len(self.recorded), 1) + self.recorded * len(self.generated)
        choices = torch.randint(len(sources), (count,), generator=generator).tolist()
        plain = torch.stack([sources[choice].draw(size, generator) for choice in choices])
        slow = torch.randn(count, 1, 2 + size * 6 // self.sample_rate, generator=generator)
        swell = torch.nn.functional.interpolate((0.35 * slow).exp(), size, mode="linear")[:, 0]
        varied = shaped_noise(plain, self._timbre(plain, 6.0, generator)) * swell
        voices = torch.nn.functional.normalize(speech.flip(1), dim=1)
        shifts = torch.randint(size, (8,), generator=generator).tolist()
        # An item's babble sums the eight items before it, cyclically, each shifted in time.
        babble = sum(voices.roll((n, shift), (0, 1)) for n, shift in enumerate(shifts, 1))
        kind = torch.rand(count, 1, generator=generator)
        return torch.where(kind < 0.55, plain, torch.where(kind < 0.88, varied, babble))
