"""Output forms: what a spectral estimate is turned into.

Each takes the estimate of a level-normalised frame and the `(..., 1)` log level that belongs
to it, and returns the coefficients followed by c0.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from robustasr._constants import WithConstants
from robustasr._tensor import exact_matmul
from robustasr.frontend.prediction import AllPole, lpc_to_cepstrum


def dct_matrix(num_bands: int, num_coefficients: int) -> Tensor:
    """Make the matrix that turns log band energies into a cepstrum: a DCT-II with HTK's scale.

    Returns:
        `(num_bands, num_coefficients + 1)`. The columns are c1 to cn and then c0, as in HTK.
    """
    centres = (torch.arange(num_bands, dtype=torch.float64) + 0.5) * math.pi / num_bands
    index = torch.arange(num_coefficients + 1, dtype=torch.float64).roll(-1)
    return torch.outer(centres, index).cos() * math.sqrt(2 / num_bands)


def frequency_filter(log_energies: Tensor, taps: Tensor, remove_mean: bool = True) -> Tensor:
    """Filter log band energies along frequency, Hernando and Nadeu's alternative to a cepstrum.

    Args:
        log_energies: `(..., bands)`. Beyond each end they count as zero.
        taps: From the highest power of z down, where tap `(len(taps) - 1) // 2` has no delay.
            So (1, -1) is 1 - z^-1, and (1, 0, -1) is z - z^-1.
        remove_mean: Whether to subtract the mean of the bands first.

    Returns:
        `(..., bands)`.

    Examples:
        >>> frequency_filter(torch.tensor([1.0, 2.0, 4.0]), torch.tensor([1.0, -1.0]), False)
        tensor([1., 1., 2.])
    """
    if remove_mean:
        log_energies = log_energies - log_energies.mean(-1, keepdim=True)
    size = len(taps)
    padded = nn.functional.pad(log_energies, (size // 2, (size - 1) // 2))
    return (padded.unfold(-1, size, 1) * taps.flip(0)).sum(-1)


class LogEnergies(WithConstants):
    """Gives the log band energies themselves, followed by their mean in place of c0.

    `floor` is an absolute lower bound on the logs, which only HTK compatibility needs.
    """

    def __init__(self, floor: float | None = None) -> None:
        super().__init__()
        self.floor = floor

    def log(self, energies: Tensor, level: Tensor) -> Tensor:
        logs = energies.log().to(level.dtype) + level
        return logs if self.floor is None else logs.clamp_min(self.floor)

    def forward(self, energies: Tensor, level: Tensor) -> Tensor:
        logs = self.log(energies, level)
        return torch.cat([logs, logs.mean(-1, keepdim=True)], -1)


class BandCepstrum(LogEnergies):
    """The cosine transform of log band energies."""

    dct: Tensor

    def __init__(self, num_bands: int, num_coefficients: int, floor: float | None = None) -> None:
        super().__init__(floor)
        self.register_constant("dct", lambda: dct_matrix(num_bands, num_coefficients))

    def forward(self, energies: Tensor, level: Tensor) -> Tensor:
        # The level and the mean affect only c0. They are kept out of the product, where they would
        # add rounding error to the other coefficients.
        logs = energies.log().to(level.dtype)
        logs = logs if self.floor is None else logs.maximum(self.floor - level)
        mean = logs.mean(-1, keepdim=True)
        shape, mean = exact_matmul(logs - mean, self.dct[:, :-1]), mean + level
        return torch.cat([shape, mean * math.sqrt(2 * len(self.dct))], -1)


class Cosines(WithConstants):
    """The cosine transform of bands that have been compressed already, and have no level."""

    dct: Tensor

    def __init__(self, num_bands: int, num_coefficients: int) -> None:
        super().__init__()
        self.register_constant("dct", lambda: dct_matrix(num_bands, num_coefficients))

    def forward(self, values: Tensor, level: Tensor) -> Tensor:
        return exact_matmul(values, self.dct)


class FrequencyFilter(LogEnergies):
    """Applies `frequency_filter` to log band energies."""

    taps: Tensor

    def __init__(
        self, taps: Sequence[float], remove_mean: bool = True, learnable: bool = False
    ) -> None:
        super().__init__()
        self.remove_mean = remove_mean
        self.register_constant(
            "taps", lambda: torch.tensor([float(tap) for tap in taps]), learnable
        )

    def forward(self, energies: Tensor, level: Tensor) -> Tensor:
        logs = self.log(energies, level)
        filtered = frequency_filter(logs, self.taps, self.remove_mean)
        return torch.cat([filtered, logs.mean(-1, keepdim=True)], -1)


class AllPoleCepstrum(nn.Module):
    """Turns all-pole models into cepstra by `lpc_to_cepstrum`, with the log of the gain as c0."""

    def __init__(self, num_coefficients: int) -> None:
        super().__init__()
        self.num_coefficients = num_coefficients

    def forward(self, model: AllPole, level: Tensor) -> Tensor:
        cepstrum = lpc_to_cepstrum(model.coefficients, self.num_coefficients)
        log_gain = model.gain.clamp_min(1e-20).log()[..., None]
        return torch.cat([cepstrum.to(level.dtype), log_gain.to(level.dtype) + level], -1)
