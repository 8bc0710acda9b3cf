"""Each estimator against a plain NumPy transcription of its equations, a frame at a time."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from robustasr import data, frontend

P, N, FFT = 12, 240, 256


def predictor(r):
    return np.r_[1, scipy.linalg.solve_toeplitz(r[:P], -r[1 : P + 1])]


def lp(x):
    x = x * np.hamming(len(x))
    return predictor(np.correlate(x, x, "full")[len(x) - 1 :])


def osa(x):
    r = np.array([x[: N // 2] @ x[m : m + N // 2] for m in range(N // 2 + 1)])
    return np.r_[r[0] / 2, r[1:]]


def periodogram(x):
    return np.abs(np.fft.rfft(x * np.hamming(N), FFT)) ** 2


def model_spectrum(a, size=FFT):
    return 1 / np.abs(np.fft.rfft(a, size)) ** 2


def mel(hertz):
    return 2595 * np.log10(1 + hertz / 700)


def bands(power, count):
    edges, bins = np.linspace(0, mel(4000), count + 2), mel(np.linspace(0, 4000, len(power)))
    return np.array([np.interp(bins, edges[k : k + 3], [0, 1, 0]) @ power for k in range(count)])


def cosines(values, orders):
    return np.cos(np.outer(orders, np.arange(len(values)) + 0.5) * np.pi / len(values)) @ values


def smc(x):
    return predictor(np.fft.irfft(np.abs(np.fft.rfft(osa(x) * np.hamming(N // 2 + 1), FFT))))


def lsmywe(x):
    r = osa(x)
    rows = np.array([r[m - P : m + 1][::-1] for m in range(P + 1, N // 2 + 1)])
    return np.r_[1, np.linalg.lstsq(rows[:, 1:], -rows[:, 0])[0]]


def plp(x):
    centres = 700 * (10 ** (np.linspace(0, mel(4000), 22)[1:-1] / 2595) - 1)
    f = centres**2
    loudness = (f / (f + 1.6e5)) ** 2 * (f + 1.44e6) / (f + 9.61e6)
    return predictor(cosines(np.cbrt(bands(periodogram(x), 20) * loudness), range(P + 1)))


def fixed_point(x):
    y = np.abs(np.fft.fft(x, 512)) ** 2

    def step(filtered, first):
        r = np.fft.ifft(filtered).real
        a = predictor(r)
        gain = a @ r[: P + 1]
        s = gain / np.abs(np.fft.fft(a, 512)) ** 2
        levels = np.sort(s[:256].reshape(32, 8).mean(1))
        spread = levels[-8:].sum() / levels[:8].sum()
        least = gain * ((2 if spread < 10 else 1 if spread < 60 else 0.1) if first else 1e-6)

        def distortion(log_noise):
            ratio = y / (s + np.exp(log_noise))
            return np.mean(ratio - np.log(ratio) - 1)

        bounds = np.log([least, max(2 * y.mean(), least)])
        best = scipy.optimize.minimize_scalar(distortion, bounds=bounds, options={"xatol": 1e-9})
        return a, best.fun, y * s / (s + np.exp(best.x))

    a, distortion, filtered = step(y, True)
    for _ in range(10):
        candidate, lower, filtered = step(filtered, False)
        a = candidate if lower < distortion else a
        if distortion - lower <= 0.01:
            break
        distortion = lower
    return a


ALL_POLE = {
    "lp": lp,
    "osa-lp": lambda x: lp(osa(x)),
    "fb-lp": lambda x: predictor(cosines(bands(periodogram(x), 20), range(P + 1))),
    "smc": smc,
    "lsmywe": lsmywe,
    "fixed-point": fixed_point,
    "pl": plp,
}
BANDED = {
    "fb": periodogram,
    "lp-fb": lambda x: model_spectrum(lp(x)),
    "osa-lp-fb": lambda x: model_spectrum(lp(osa(x))),
}


def expected(name, x):
    estimator, filtered = ("pl", False) if name == "plp" else (name[:-2], name.endswith("-f"))
    if estimator in BANDED:
        logs = np.log(bands(BANDED[estimator](x), P if filtered else 20))
        cepstrum = np.sqrt(2 / 20) * cosines(logs, range(1, P + 1))
    else:
        a = ALL_POLE[estimator](x)
        logs = np.log(model_spectrum(a, 4 * P))[1::2]
        cepstrum = [np.sum(np.roots(a) ** n).real / n for n in range(1, P + 1)]
    return np.diff(logs - logs.mean(), prepend=0) if filtered else cepstrum


@pytest.mark.parametrize("name", [*frontend.NAMES, "plp"])
def test_estimator_follows_its_equations(name, speech, device):
    clip = speech[800:2400].double()
    clip = clip + 0.01 * clip.new_tensor(np.random.default_rng(0).standard_normal(len(clip)))
    features, _ = frontend.build(name, hop_ms=20).double().to(device)(clip[None].to(device))
    frames = clip.unfold(0, N, 160).numpy()
    np.testing.assert_allclose(features[0].cpu(), [expected(name, x) for x in frames], atol=2e-4)


@pytest.mark.parametrize(
    ("file", "name", "options"),
    [
        ("fbank", "htk-fbank", {}),
        ("mfcc_0_d_a", "htk-mfcc", {"energy": "c0", "delta_ms": 40, "delta_delta_ms": 40}),
        (
            "mfcc_e_d_a",
            "htk-mfcc",
            {"energy": "log", "delta_ms": 40, "delta_delta_ms": 40, "low_hz": 20},
        ),
    ],
)
def test_htk_front_ends_match_hcopy(real, file, name, options):
    reference = data.read_htk(real / "formats" / f"speech.{file}.htk")
    front = frontend.build(name, 16000, **options)
    features, _ = front(data.read_audio(real / "formats" / "speech.wav", 16000)[None])
    np.testing.assert_allclose(features[0], reference.features, atol=1e-3)
    assert front.htk_kind == reference.kind == file.upper()
