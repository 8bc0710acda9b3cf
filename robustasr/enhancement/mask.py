"""An enhancer that learns from a corpus which bins of a spectrum hold its speech."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from robustasr._registry import register_built_in
from robustasr._tensor import (
    exact_matmul,
    length_mask,
    weighted_mean,
    zero_padding,
)
from robustasr.enhancement.spectral import LEAST_POWER, SpectralEnhancer, power_of
from robustasr.errors import InputError, check_range
from robustasr.frontend.filterbank import mel_filters

_DILATIONS = (1, 2, 4, 8, 1, 2)
"""The dilation of each convolution, in frames. Together they see 0.3 s on each side, and larger
dilations would see further."""
_RANGE = 1e-6
"""The floor of the network's input, as a fraction of the recording's mean power (-60 dB). Raising
it hides more faint detail from the network."""
_LEARNING_RATE = 3e-3
_BANDS, _LOSS_RANGE = 24, 1e-4
"""The number of mel bands in the loss, and their floor as a fraction of the recording's mean power
(-40 dB). Raising the floor makes the loss ignore more of the faint bands."""
_BURST_SHARE = 0.7
"""Where the noise rises above its steady level, the target removes this fraction of the rise, in
decibels. Raising it trains the mask to suppress bursts harder."""


@register_built_in("enhancer", "mask")
class Mask(SpectralEnhancer):
    """A small convolutional network that gives each bin of the spectrum its gain.

    It comes without weights, and until `fit` has trained it, it hardly changes the audio.
    `robustasr.train` fits it to the corpus. Call it on `(batch, samples)` and, if they are padded,
    their `(batch,)` lengths.

    Args:
        sample_rate: The sample rate of the waveforms, in hertz.
        steady: The fraction of the steady noise's amplitude that the network learns to leave. With
            1 it removes only knocks, clinks and other bursts. That suits a model that is adapted to
            the steady noise, so 1 is the default in a system with such a model, such as `robust`.
        floor: The smallest gain of a bin, as a ratio of amplitudes. A lower floor removes more of
            the noise, and of the speech too.
        channels: The number of channels in each hidden layer.
        steps: How many batches `fit` learns from.

    Raises:
        InputError: If an option is out of range. In particular, `steady` must lie between 0 and 1,
            and `floor` between 1e-4 and 1.
    """

    filters: Tensor

    def __init__(
        self,
        sample_rate: int,
        steady: float = 0.05,
        floor: float = 0.1,
        channels: int = 128,
        steps: int = 2000,
    ) -> None:
        super().__init__(sample_rate, floor)
        check_range("steady", steady, 0, 1)
        check_range("channels", channels, 1, 2048)
        check_range("steps", steps, 1, 10**7)
        self.steady, self.steps, bins = steady, steps, self.hop + 1
        filters = mel_filters(_BANDS, 2 * self.hop, sample_rate, 60.0, sample_rate / 2)
        self.register_constant("filters", lambda: filters)
        self.first = nn.Conv1d(2 * bins, channels, 1)
        self.layers = nn.ModuleList(
            nn.Conv1d(channels, channels, 3, padding=each, dilation=each) for each in _DILATIONS
        )
        self.last = nn.Conv1d(channels, bins, 1)
        nn.init.zeros_(self.last.weight)

    def gains(self, power: Tensor, frames: Tensor) -> Tensor:
        present = length_mask(frames, power.shape[1]).to(power)
        level = weighted_mean(power, present).mean(1)[:, None, None]
        # Dividing by four brings the spread of the logs near one.
        logs = (power / level + _RANGE).log() / 4
        # The network gets the log spectrum twice: as it is, and less its mean over time, which
        # removes the channel and the steady noise.
        inputs = torch.cat([logs + 1, logs - weighted_mean(logs, present)[:, None]], 2)
        inputs, present = inputs.to(self.window.dtype), present.to(self.window.dtype)
        present = present[:, None]  # Each layer must see zeros past an item's end.
        hidden = self.first(inputs.mT) * present
        for layer in self.layers:
            hidden = torch.addcmul(hidden, layer(hidden.relu()), present)
        return (self.last(hidden.relu()) + 2).sigmoid().mT.to(power.dtype)

    def loss(self, clean: Tensor, noisy: Tensor, lengths: Tensor) -> Tensor:
        """The squared error of log mel energies, which are what a recogniser will see.

        The target is the `clean` speech with what should remain of the noise. Both it and the
        `noisy` speech are `(batch, samples)`.
        """
        # PyTorch prepares a convolution anew for each length. Rounding the lengths up to a multiple
        # of eight frames leaves few different ones.
        room = 0, -noisy.shape[1] % (8 * self.hop)
        clean, noisy = (nn.functional.pad(zero_padding(x, lengths), room) for x in (clean, noisy))
        scale, frames = self.scale(noisy), self.count_frames(lengths)
        speech_spectra, noisy_spectra = self.spectra(clean / scale), self.spectra(noisy / scale)
        power = power_of(noisy_spectra)
        present = length_mask(frames, power.shape[1]).to(power)

        given, speech = self._bands(power), self._bands(power_of(speech_spectra))
        noise = self._bands(power_of(noisy_spectra - speech_spectra))
        steady_noise = weighted_mean(noise.log(), present).exp()[:, None]
        remaining = self.steady**2 * noise * (steady_noise / noise).clamp_max(1) ** _BURST_SHARE
        target = (speech + remaining).minimum(given)

        least = _LOSS_RANGE * weighted_mean(given, present).mean(1)[:, None, None]
        enhanced = self._bands(self.gains(power, frames).square() * power)
        error = ((enhanced + least) / (target + least)).log()
        # A recogniser that copes with steady noise suffers more from lost speech than from leftover
        # noise. Removing too much therefore costs up to three times as much as removing too little.
        costs = error.square() + 2 * self.steady * error.clamp_max(0).square()
        return (costs.mean(2) * present).sum() / present.sum()

    def _bands(self, power: Tensor) -> Tensor:
        return exact_matmul(power, self.filters) + LEAST_POWER

    @torch.enable_grad()
    def fit(self, batches: Iterable[tuple[Tensor, Tensor, Tensor]]) -> None:
        """Train the network on pairs of clean and noisy speech.

        Args:
            batches: Each is `(batch, samples)` clean speech, the same speech in noise, and their
                `(batch,)` numbers of samples. At most `steps` batches are used.

        Raises:
            InputError: If training leaves NaN or infinity in the weights, as it does when the audio
                holds them.
        """
        optimizer = torch.optim.Adam(self.parameters(), _LEARNING_RATE, foreach=True)
        for (clean, noisy, lengths), step in zip(batches, range(self.steps), strict=False):
            warmed_up = min(20 * (step + 1) / self.steps, 1)
            decayed = (1 + math.cos(math.pi * step / self.steps)) / 2
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * warmed_up * decayed
            clean, noisy = clean.to(self.window), noisy.to(self.window)
            self.loss(clean, noisy, lengths.to(noisy.device)).backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
        if not all(each.isfinite().all() for each in self.parameters()):
            raise InputError("training the mask gave NaN; does the audio hold NaN or infinity?")
