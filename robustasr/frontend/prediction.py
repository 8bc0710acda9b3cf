"""Linear prediction: all-pole models g / |A|^2 with A(z) = 1 + a1 z^-1 + ... + ap z^-p."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._kernels.dispatch import operation
from robustasr._tensor import at_least_float32, exact_matmul, plus_tiny, precise
from robustasr.frontend.single_precision import least_squares
from robustasr.frontend.spectrum import floored, power_spectrum


class Prediction(NamedTuple):
    """The result of `levinson`."""

    coefficients: Tensor
    """`(..., p)`: the coefficients a1 to ap."""
    reflection: Tensor
    """`(..., p)`: the reflection coefficients. Number m is the last coefficient of the predictor of
    order m."""
    error: Tensor
    """`(...)`: the power of the prediction error."""


class AllPole(NamedTuple):
    """The spectrum gain / |A|^2, as it passes between the stages of a front-end."""

    coefficients: Tensor
    gain: Tensor


def levinson(r: Tensor) -> Prediction:
    """Find the best linear predictor for an autocorrelation, by the Levinson-Durbin recursion.

    Nothing is added to R(0). Where a further step would leave no error that the input's
    precision can resolve (silence, a constant, a pure tone), the recursion stops and the
    remaining reflection coefficients are zero, so the filter is always stable.

    Args:
        r: `(..., p + 1)`, R(0) to R(p).

    Returns:
        The `coefficients` a1 to ap and the `reflection` coefficients, each `(..., p)`, and the
            power of the prediction `error`, `(...)`.

    Examples:
        >>> levinson(torch.tensor([1.0, 0.5, 0.25])).coefficients
        tensor([-0.5000,  0.0000])
    """
    return Prediction(*levinson_durbin(at_least_float32(r)))


@operation("c", "triton", differentiable=True)
def levinson_durbin(r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Run the recursion of `levinson`, and return the three fields of a `Prediction`."""
    order = r.shape[-1] - 1
    # With lags on the first axis, each step works on whole contiguous rows of frames.
    lags = precise(r).movedim(-1, 0).contiguous()
    alive = lags[0] > 0
    lags = lags / torch.where(alive, lags[0], 1)
    descending = lags.flip(0)
    least = max(torch.finfo(r.dtype).eps / 4, 1e-13)
    error = torch.ones_like(lags[0])
    coefficients, reflections = lags[:0], [lags[:0]]
    for m in range(1, order + 1):
        residual = lags[m] + (coefficients * descending[order - m + 1 : order]).sum(0)
        reflection = -residual / error
        remaining = torch.addcmul(error, residual, reflection)
        alive = alive & (remaining > least)
        reflection, error = reflection.where(alive, 0), remaining.where(alive, error)
        updated = torch.addcmul(coefficients, coefficients.flip(0), reflection)
        coefficients = torch.cat([updated, reflection[None]])
        reflections.append(reflection[None])
    # Adding zero turns -0.0 into 0.0.
    return (
        coefficients.movedim(0, -1).to(r.dtype) + 0.0,
        torch.cat(reflections).movedim(0, -1).to(r.dtype),
        error.to(r.dtype) * r[..., 0],
    )


def lpc_to_cepstrum(a: Tensor, n: int) -> Tensor:
    """Turn a linear predictor into the cepstrum of its spectrum, 1 / A(z).

    The recursion is m c(m) = -m a(m) - sum over k < m of k c(k) a(m - k).

    Args:
        a: `(..., p)`, a1 to ap.
        n: The number of cepstral coefficients, which may exceed p.

    Returns:
        `(..., n)`, c1 to cn.

    Examples:
        >>> lpc_to_cepstrum(torch.tensor([-0.5]), 3)
        tensor([0.5000, 0.1250, 0.0417])
    """
    return cepstrum(a, n)


@operation("c", "triton", differentiable=True)
def cepstrum(a: Tensor, n: int) -> Tensor:
    """The recursion of `lpc_to_cepstrum`."""
    rows = nn.functional.pad(a, (0, max(n - a.shape[-1], 0)))[..., :n].movedim(-1, 0).contiguous()
    descending = rows.flip(0)
    scaled = rows[:0]
    for m in range(1, n + 1):
        history = (scaled * descending[n - m + 1 :]).sum(0)
        scaled = torch.cat([scaled, torch.add(history, rows[m - 1], alpha=m).neg()[None]])
    return scaled.movedim(0, -1) / torch.arange(1, n + 1, dtype=a.dtype, device=a.device)


def all_pole_spectrum(coefficients: Tensor, gain: Tensor, fft_size: int) -> Tensor:
    """Compute the power spectrum gain / |A|^2 of a linear predictor.

    Args:
        coefficients: `(..., p)`, a1 to ap of A(z) = 1 + a1 z^-1 + ... + ap z^-p.
        gain: `(...)`, the power of the prediction error.
        fft_size: The spectrum is taken at the bins of an FFT of this size.

    Returns:
        `(..., fft_size // 2 + 1)`.
    """
    return gain[..., None] * inverse_power(coefficients, fft_size)


@operation("c", differentiable=True)
def inverse_power(coefficients: Tensor, fft_size: int) -> Tensor:
    """Compute `all_pole_spectrum` for a gain of one, which is 1 / |A|^2."""
    polynomial = nn.functional.pad(coefficients, (1, 0), value=1.0)
    return plus_tiny(power_spectrum(polynomial, fft_size), 1e-14).reciprocal()


def modified_yule_walker(lags: Tensor, order: int) -> AllPole:
    """Fit a linear predictor without R(0), the one lag that white noise changes (LSMYWE).

    It minimises e(p + 1)^2 + ... + e(M)^2 in eq. (5) of Hernando, Nadeu and Mariño (1997).

    Args:
        lags: `(..., M + 1)`, R(0) to R(M).
        order: The number of coefficients, p.

    Returns:
        The `coefficients` `(..., p)` and the `gain` `(...)`. The filter need not be stable.
    """
    sequences = precise(lags[..., 1:])
    if sequences.dtype != torch.float64:
        return AllPole(*least_squares(sequences.unfold(-1, order + 1, 1).flip(-1)))
    return AllPole(*least_squares_predictor(sequences, order))


@operation("c", differentiable=True)
def least_squares_predictor(sequences: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """The predictor of `(..., size)` sequences by the covariance method, and its squared error."""
    rows = sequences.unfold(-1, order + 1, 1).flip(-1)
    gram = exact_matmul(rows.mT, rows)
    # The ridge matters only where the equations have no unique solution: for silence, a constant or
    # a pure tone.
    ridge = plus_tiny(1e-13 * gram.diagonal(dim1=-2, dim2=-1).sum(-1), 1e-30)
    identity = torch.eye(order, dtype=gram.dtype, device=gram.device)
    system = gram[..., 1:, 1:] + ridge[..., None, None] * identity
    coefficients = torch.linalg.solve_ex(system, -gram[..., 1:, :1]).result[..., 0]
    error = gram[..., 0, 0] + (gram[..., 0, 1:] * coefficients).sum(-1)
    return coefficients, torch.maximum(error, ridge)


class Levinson(nn.Module):
    """Turns autocorrelations into all-pole models, by `levinson`.

    An input that is already such a model is passed on unchanged.
    """

    def forward(self, r: Tensor | AllPole) -> AllPole:
        if isinstance(r, AllPole):
            return r
        result = levinson(r)
        return AllPole(result.coefficients, result.error)


class ModifiedYuleWalker(nn.Module):
    """Turns lags into all-pole models, by `modified_yule_walker`."""

    def __init__(self, order: int) -> None:
        super().__init__()
        self.order = order

    def forward(self, lags: Tensor) -> AllPole:
        return modified_yule_walker(lags, self.order)


class AllPoleSpectrum(nn.Module):
    """Turns all-pole models into their `all_pole_spectrum`.

    With `points`, it gives the spectrum at the centres of that many equal bands.
    """

    def __init__(self, fft_size: int, points: int | None = None) -> None:
        super().__init__()
        # In an FFT of 4 x points x step, the centres are the bins step, 3 step, 5 step, ...
        self.step = 0 if points is None else -(-fft_size // (4 * points))
        self.fft_size = fft_size if points is None else 4 * points * self.step

    def forward(self, model: AllPole) -> Tensor:
        power = all_pole_spectrum(model.coefficients, model.gain, self.fft_size)
        return floored(power[..., self.step :: 2 * self.step]) if self.step else power
