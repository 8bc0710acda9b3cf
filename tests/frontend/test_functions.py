import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError
from robustasr import functional as RF


def test_autocorrelation_estimators_follow_their_sums(device):
    frames = torch.randn(3, 41, dtype=torch.float64)
    x = frames.numpy()
    biased = [[row[: 41 - m] @ row[m:] / 41 for m in range(21)] for row in x]
    coherence = [[row[:20] @ row[m : m + 20] / 20 for m in range(21)] for row in x]
    for name, expected in (("biased", biased), ("coherence", coherence)):
        np.testing.assert_allclose(
            RF.autocorrelation(frames.to(device), 20, name).cpu(), expected, atol=1e-12
        )
    with pytest.raises(InputError, match="max_lag"):
        RF.autocorrelation(frames, 30, "coherence")


def test_levinson_solves_the_toeplitz_system(device):
    r = RF.autocorrelation(torch.randn(2, 3, 200, dtype=torch.float64).cumsum(-1), 10)
    result = [part.cpu() for part in RF.levinson(r.to(device))]
    for lags, a, k, error in zip(*(x.flatten(0, 1).numpy() for x in (r, *result)), strict=True):
        np.testing.assert_allclose(a, scipy.linalg.solve_toeplitz(lags[:-1], -lags[1:]), atol=1e-9)
        last = [scipy.linalg.solve_toeplitz(lags[:m], -lags[1 : m + 1])[-1] for m in range(1, 11)]
        np.testing.assert_allclose(k, last, atol=1e-9)
        np.testing.assert_allclose(error, lags[0] + a @ lags[1:], rtol=1e-8)


@pytest.mark.parametrize("r", [torch.zeros(9), torch.ones(9), (0.3 * torch.arange(9)).cos()])
def test_levinson_stays_stable_on_singular_input(r):
    r = r.clone().requires_grad_()
    result = RF.levinson(r)
    result.coefficients.sum().backward()
    assert (result.reflection.abs() < 1).all()
    assert r.grad.isfinite().all()


@pytest.mark.parametrize("count", [4, 8, 30])
def test_cepstrum_is_the_transform_of_the_log_spectrum(device, count):
    a = RF.levinson(RF.autocorrelation(torch.randn(100, dtype=torch.float64), 8)).coefficients
    expected = np.fft.irfft(-2 * np.log(np.abs(np.fft.rfft([1, *a], 4096))))[1 : count + 1]
    np.testing.assert_allclose(RF.lpc_to_cepstrum(a.to(device), count).cpu(), expected, atol=1e-10)


def test_the_chain_to_the_cepstrum_passes_gradcheck():
    def chain(frames):
        result = RF.levinson(RF.autocorrelation(frames, 4))
        return RF.lpc_to_cepstrum(result.coefficients, 6), result.reflection, result.error

    assert gradcheck(chain, torch.randn(2, 20, dtype=torch.float64, requires_grad=True))


def test_windows_preemphasis_and_dct_agree_with_scipy():
    for name in ("hamming", "hann"):
        np.testing.assert_allclose(
            RF.window(name, 31), scipy.signal.get_window(name, 31, False), atol=1e-12
        )
    x = torch.randn(23, dtype=torch.float64)
    np.testing.assert_allclose(RF.preemphasize(x, 0.95), scipy.signal.lfilter([1, -0.95], 1, x))
    np.testing.assert_allclose(
        (x @ RF.dct_matrix(23, 12))[:12], scipy.fft.dct(x.numpy(), norm="ortho")[1:13]
    )


def test_deltas_agree_with_torchaudio_within_each_length():
    from torchaudio.functional import compute_deltas

    features = torch.randn(2, 30, 4)
    features[1, 11:] = torch.nan
    result = RF.deltas(features, 3, torch.tensor([30, 11]))
    assert_close(result[0], compute_deltas(features[0].T, 7).T)
    assert_close(result[1, :11], compute_deltas(features[1, :11].T, 7).T)
    assert not result[1, 11:].any()


def test_frequency_filters_extend_with_zeros():
    bands = torch.tensor([1.0, 2.0, 4.0, 8.0])
    assert RF.frequency_filter(bands, torch.tensor([1.0, 0, -1]), False).tolist() == [2, 3, 6, -4]
    assert RF.frequency_filter(bands, torch.tensor([1.0, -1])).tolist() == [-2.75, 1, 2, 4]


def noisy_ar_process():
    """Periodograms of an AR(4) process in white noise at 0 dB, its filter, and the noise power."""
    poles = [0.95 * np.exp(0.6j), 0.93 * np.exp(1.7j)]
    a = np.poly(poles + [pole.conjugate() for pole in poles]).real
    chance = np.random.default_rng(0)
    clean = scipy.signal.lfilter([1], a, chance.standard_normal((40, 1000)))[:, -400:]
    noisy = torch.tensor(clean + clean.std() * chance.standard_normal(clean.shape))
    return RF.power_spectrum(noisy, 1024) / 400, torch.tensor(a[1:]), clean.var()


def test_fixed_point_distortion_never_rises_and_falls_overall():
    power, _, _ = noisy_ar_process()
    history = torch.stack([RF.fixed_point(power, 4, 0.0, n).distortion for n in range(8)])
    assert (history.diff(dim=0) <= 1e-12).all()
    assert history[-1].mean() < history[0].mean() - 0.01


def test_fixed_point_is_closer_to_the_true_spectrum_than_plain_lp():
    power, truth, noise = noisy_ar_process()
    estimate = RF.fixed_point(power, 4, threshold=1e-3)
    plain = RF.levinson(torch.fft.irfft(power)[:, :5]).coefficients

    def error(a):
        return (RF.lpc_to_cepstrum(a, 40) - RF.lpc_to_cepstrum(truth, 40)).square().sum(1).mean()

    assert error(estimate.coefficients) < 0.7 * error(plain)
    assert 0.5 < estimate.noise.median() / noise < 1.2
