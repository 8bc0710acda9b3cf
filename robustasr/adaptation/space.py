"""Converting between a front-end's cepstra and the log spectrum, where noise and speech combine."""

from typing import NamedTuple

import torch
from torch import Tensor

from robustasr._tensor import exact_matmul
from robustasr.errors import InputError
from robustasr.frontend import Frontend
from robustasr.frontend.forms import BandCepstrum


class CepstralSpace(NamedTuple):
    """How cepstral features relate to log band energies. `cepstral_space` makes one.

    A feature vector is one to three blocks (statics and deltas) of c1 to cn and c0.
    """

    dct: Tensor
    """`(coefficients, bands)`: turns log band energies into a cepstrum, the lifter included."""
    inverse: Tensor
    """`(bands, coefficients)`: turns a liftered cepstrum back into smoothed log band energies."""

    @property
    def size(self) -> int:
        """The number of coefficients in a block, c0 included."""
        return len(self.dct)

    def blocks(self, features: Tensor) -> Tensor:
        """`(..., dim)` to `(..., blocks, coefficients)`."""
        return features.unflatten(-1, (-1, self.size))

    def log_spectrum(self, features: Tensor) -> Tensor:
        """The `(..., bands)` log energies that the static block of `(..., dim)` stands for."""
        return exact_matmul(features[..., : self.size], self.inverse.T)

    def gain(self, log_power: Tensor) -> Tensor:
        """The `(..., coefficients)` change in the statics if each log energy rises by `(...)`."""
        return torch.nn.functional.pad(
            log_power[..., None] * self.dct[-1].sum(), (self.size - 1, 0)
        )

    def shift(self, features: Tensor, offset: Tensor) -> Tensor:
        """The features with `(..., coefficients)` added to their static block."""
        return features + torch.nn.functional.pad(offset, (0, features.shape[-1] - self.size))


def cepstral_space(frontend: Frontend) -> CepstralSpace:
    """Find how a front-end's features turn back into band energies, as `pmc` and `vts` need.

    Raises:
        InputError: If the features cannot be turned back. They must be a cosine transform of log
            band energies in which speech and noise add, with c0 and the same orders of deltas for
            every coefficient. "mfcc" with `energy="c0"` is such a front-end.
    """
    if not isinstance(frontend, Frontend):
        raise InputError(
            f"the front-end {type(frontend).__name__} cannot be inverted to add noise to a model; "
            "use mfcc with energy: c0"
        )
    config, streams = frontend.config, list(frontend.streams)
    reason = None
    if not isinstance(frontend.form, BandCepstrum):
        reason = "its features are not a cosine transform of log band energies"
    elif config.estimator == "osa-lp-fb":
        reason = "speech and noise do not add in the spectrum of the one-sided autocorrelation"
    elif config.energy != "c0" or not config.static_energy:
        reason = "without c0 the level of the speech is lost"
    elif streams[1::2] != [name.replace("spectrum", "energy") for name in streams[::2]]:
        reason = "c0 must have the same orders of deltas as the other coefficients"
    if reason:
        raise InputError(
            f"the front-end {config.name} cannot be inverted to add noise to a model: {reason}; "
            "use mfcc with energy: c0"
        )
    assert isinstance(frontend.form, BandCepstrum)
    dct = frontend.form.dct
    lifter = torch.nn.functional.pad(frontend.lifter.weights, (0, 1), value=1.0)
    return CepstralSpace((dct * lifter).T, dct / (dct.square().sum(0) * lifter))
