"""Arguments for the kernels of front-ends and enhancers."""

from collections.abc import Iterator

import torch
from torch import Tensor

from robustasr._kernels.examples.common import Arguments, Examples, Size, seeded, some_lengths


def _frames(size: Size) -> Tensor:
    frames = seeded(size.device, *((16, 256) if size.large else (3, 7)), 201)
    frames[0, 0] = 0
    return frames


def _normalize_level(size: Size) -> Iterator[Arguments]:
    yield (_frames(size),)


def _framed_lags(size: Size) -> Iterator[Arguments]:
    waveforms = _frames(size).flatten(1)
    for one_sided, width in (("", 201), ("biased", 101), ("coherence", 101)):
        yield waveforms, seeded(size.device, width).abs(), 201, 80, 12, one_sided, 0.5


def _framed_one_sided(size: Size) -> Iterator[Arguments]:
    return ((_frames(size).flatten(1), 201, 80, each, 0.5) for each in ("biased", "coherence"))


def _least_squares_predictor(size: Size) -> Iterator[Arguments]:
    yield _frames(size)[..., :100].double(), 12


def _inverse_power(size: Size) -> Iterator[Arguments]:
    return ((a, 256) for a, _ in _lpc_to_cepstrum(size))


def _fit_noise(size: Size) -> Iterator[Arguments]:
    """Yield a model plus a known noise, so that no step of the bisection depends on rounding."""
    speech = _frames(size)[..., :129].flatten(0, 1).exp()
    yield speech + 0.3, speech, torch.full_like(speech[:, 0], 1e-3)


def _framed_bands(size: Size) -> Iterator[Arguments]:
    """Yield two FFT sizes, one with an odd number of stages and one with an even number."""
    for bins in (129, 257):
        filters = seeded(size.device, bins, 20).abs()
        distance = torch.arange(bins)[:, None] - torch.linspace(0, bins, 20)
        filters *= distance.abs().to(size.device) < 6
        yield _frames(size).flatten(1), seeded(size.device, 201), filters, 80


def _levinson(size: Size) -> Iterator[Arguments]:
    lags = size.rows or 13
    frames = seeded(size.device, *_frames(size).shape[:2], 15 * lags).double()
    frames[0, 0] = 0
    r = torch.fft.irfft(torch.fft.rfft(frames).abs().square())[..., :lags].contiguous()
    return ((x,) for x in (r.float(), r))


def _lpc_to_cepstrum(size: Size) -> Iterator[Arguments]:
    a = 0.05 * _frames(size)[..., :12]
    return ((x, (size.rows or 19) - 1) for x in (a, a.double()))


def _slopes(size: Size) -> Iterator[Arguments]:
    features = _frames(size)[..., :39]
    yield features, some_lengths(size.device, *features.shape[:2]), 3


def _moving_average(size: Size) -> Iterator[Arguments]:
    return ((features[..., 0], *others) for features, *others in _slopes(size))


def _first_order(size: Size) -> Iterator[Arguments]:
    """Yield one branch and two, each with decays that change from frame to frame and fixed ones."""
    values = _frames(size)[..., :41]
    for inputs in (values[None], torch.stack([values, values.flip(1)])):
        decays = inputs.flip(3).sigmoid()
        yield from ((inputs, each, values[:, 1]) for each in (decays, decays[:, :1, :1]))


def _decision_directed(size: Size) -> Iterator[Arguments]:
    noisy_power = (3 * _frames(size)[..., :41]).exp()
    for is_log_mmse in (0, 1):
        constants = 0.9, 0.01, 30, is_log_mmse, 1.2, 0.2, 0.04, 2e-3, 2e-4, 1e-5
        yield noisy_power, noisy_power.new_tensor(constants)


EXAMPLES: Examples = {
    "normalize_level": _normalize_level,
    "framed_lags": _framed_lags,
    "framed_bands": _framed_bands,
    "framed_one_sided": _framed_one_sided,
    "least_squares_predictor": _least_squares_predictor,
    "fit_noise": _fit_noise,
    "inverse_power": _inverse_power,
    "levinson_durbin": _levinson,
    "cepstrum": _lpc_to_cepstrum,
    "slopes": _slopes,
    "moving_average": _moving_average,
    "first_order": _first_order,
    "decision_directed": _decision_directed,
}
