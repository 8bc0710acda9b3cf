import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError, frontend, hmm
from robustasr.adaptation import (
    Compensator,
    Gaussian,
    adapt_model,
    cepstral_space,
    pmc,
    speech_level,
    vts,
)

METHODS = pytest.mark.parametrize("combine", [pmc, vts])


@pytest.fixture
def space():
    options = {"order": 5, "num_bands": 6, "lifter": "slope", "energy": "c0", "delta_ms": 40}
    return cepstral_space(frontend.build("mfcc", **options).double())


def gaussians(space, count, variance, level=0.0):
    lifter = space.dct.norm(dim=1).repeat(2)
    mean = torch.randn(count, 12).double() * lifter * torch.tensor([1.0, 0.2]).repeat_interleave(6)
    spread = variance * (0.5 + torch.rand(count, 12)) * lifter**2
    return Gaussian(space.shift(mean, space.gain(torch.tensor(level).double())), spread)


@pytest.mark.parametrize(
    ("combine", "variance", "tolerance"), [(pmc, 0.15, 0.02), (vts, 0.01, 0.02)]
)
def test_combination_agrees_with_monte_carlo(space, combine, variance, tolerance):
    clean, noise = gaussians(space, 4, variance), gaussians(space, 1, variance)
    channel = 0.5 * torch.randn(1, 6).double()
    x, n = (
        space.blocks(g.mean + g.variance.sqrt() * torch.randn(100_000, *g.mean.shape))
        for g in (clean, noise)
    )

    def noisy(step):  # The delta is the rate at which the noisy static changes.
        parts = x[..., 0, :] + channel + step * x[..., 1, :], n[..., 0, :] + step * n[..., 1, :]
        return torch.logaddexp(*(part @ space.inverse.T for part in parts)) @ space.dct.T

    samples = torch.cat([noisy(0), (noisy(1e-6) - noisy(0)) / 1e-6], -1)
    result, scale = combine(clean, noise, space, channel), space.dct.norm(dim=1).repeat(2)
    assert_close(result.mean[0] / scale, samples.mean(0) / scale, atol=tolerance, rtol=0)
    assert_close(result.variance[0], samples.var(0), rtol=0.12, atol=0)


@METHODS
def test_vanishing_noise_returns_the_clean_model_and_overwhelming_noise_its_own(space, combine):
    clean = gaussians(space, 4, 0.5)
    faint, loud = gaussians(space, 1, 0.2, -200.0), gaussians(space, 1, 0.2, 200.0)
    for part, expected in zip(combine(clean, faint, space), clean, strict=True):
        assert_close(part[0], expected, atol=1e-4, rtol=1e-5)
    for part, expected in zip(combine(clean, loud, space), loud, strict=True):
        assert_close(part[0], expected.expand(4, -1), atol=1e-4, rtol=1e-5)


@METHODS
def test_combination_is_batched_and_differentiable(space, combine):
    clean, noise = gaussians(space, 3, 0.3), gaussians(space, 2, 0.2)
    alone = combine(clean, Gaussian(*(part[1:] for part in noise)), space)
    assert_close(combine(clean, noise, space).variance[1:], alone.variance)
    inputs = [part.requires_grad_() for part in (*clean, *noise, torch.zeros(2, 6).double())]
    assert gradcheck(
        lambda *x: combine(Gaussian(*x[:2]), Gaussian(*x[2:4]), space, x[4]), inputs, fast_mode=True
    )


@pytest.mark.parametrize("tied", [False, True])
def test_adapting_a_model_compensates_deltas_and_leaves_it_intact(space, tied):
    model = hmm.SemicontinuousHMM(2, [6, 5, 1], 4) if tied else hmm.GaussianHMM(2, 12, 2)
    model.double().fit(torch.randn(5, 20, 12).double())
    before = {name: value.clone() for name, value in model.state_dict().items()}
    loud = Gaussian(*(part[0] for part in gaussians(space, 1, 0.2, 100.0)))
    adapted = adapt_model(model, space, loud).state_dict()
    assert_close(model.state_dict(), before)
    means = torch.cat([value for name, value in adapted.items() if name.endswith(".means")], -1)
    assert_close(means, loud.mean.expand_as(means), atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "energy", "reason"),
    [("lpcc", "c0", "not a cosine transform"), ("mfcc", "log", "without c0")],
)
def test_a_front_end_that_cannot_be_inverted_is_refused(name, energy, reason):
    with pytest.raises(InputError, match=reason):
        cepstral_space(frontend.build(name, energy=energy))


def test_reestimation_finds_the_channel_and_the_noise(space):
    model = hmm.GaussianHMM(8, 12, silence_states=1).double()
    clean = gaussians(space, 9, 0.01)
    clean.mean[-1, 5] -= 50
    clean.mean[:, :6] -= space.gain(
        speech_level(clean.mean.repeat(1, 9, 1), torch.tensor([81]), space)
    )
    model.emissions.gaussians.means.data = clean.mean[:, None]
    model.emissions.gaussians.log_variances.data = clean.variance[:, None].log()
    noise, channel = gaussians(space, 1, 0.01, -4.0), 0.1 * torch.randn(1, 6).double()
    noisy = vts(clean, noise, space, channel)
    features = noisy.mean.repeat(1, 100, 1) + noisy.variance.repeat(1, 100, 1).sqrt() * torch.randn(
        1, 900, 12
    )
    guess = Gaussian(space.shift(noise.mean, torch.full((1, 6), 0.2)), 2 * noise.variance)
    compensator = Compensator(12, iterations=12, exponent=1.0)
    shifted, found = compensator.estimate(model, space, features, torch.tensor([900]), guess)
    level = (features - shifted)[0, 0, :6]
    assert_close(found.channel + level, channel, atol=0.1, rtol=0)
    assert_close(found.noise.mean[:, :6] + level, noise.mean[:, :6], atol=0.1, rtol=0)
    assert_close(found.noise.variance, noise.variance, rtol=0.4, atol=0)
