import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

from robustasr import InputError, frontend

FULL = {"energy": "c0", "delta_ms": 40, "delta_delta_ms": 40}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [*frontend.NAMES, "plp", "htk-mfcc"])
def test_degenerate_signals_give_finite_values_and_gradients(name, dtype, speech, device):
    tone = 0.1 * (0.1 * torch.arange(1200)).sin()
    signals = torch.stack([torch.zeros(1200), torch.ones(1200), tone, 1e-20 * speech[800:2000]])
    signals = signals.to(device, dtype).requires_grad_()
    front = frontend.build(name, order=16, **FULL).to(device, dtype)
    features, _ = front(signals)
    features.square().sum().backward()
    assert features.dtype == dtype
    assert features.isfinite().all()
    assert signals.grad.isfinite().all()
    assert front(signals.detach())[0].isfinite().all()


@pytest.mark.parametrize("name", frontend.NAMES)
def test_gradcheck_on_speech(name, speech):
    front = frontend.build(name, preemphasis=0.5, energy="c0").double()
    clip = speech[None, 1200:1520].double().requires_grad_()
    assert gradcheck(lambda x: front(x)[0], clip, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", frontend.NAMES)
def test_level_leaves_the_coefficients_unchanged(name, speech, backend):
    front = frontend.build(name)
    assert_close(front(0.001 * speech[None])[0], front(speech[None])[0], atol=2e-3, rtol=2e-3)


@given(
    name=st.sampled_from(frontend.NAMES),
    lengths=st.lists(st.integers(0, 1500), min_size=1, max_size=4),
    padding=st.sampled_from([0.0, 1e9, torch.nan]),
    by_autograd=st.booleans(),
)
def test_features_depend_on_neither_padding_nor_neighbours(
    speech, name, lengths, padding, by_autograd
):
    front = frontend.build(name, preemphasis=0.9, **FULL).double()
    batch = torch.full((len(lengths), 1500), padding, dtype=torch.float64)
    for item, length in enumerate(lengths):
        batch[item, :length] = speech[200 * item :][:length] * 100.0**item
    features, frames = front(batch.requires_grad_(by_autograd), torch.tensor(lengths))
    for item, length in enumerate(lengths):
        alone, count = front(batch[item : item + 1, :length])
        assert frames[item] == count == max((length - 240) // 80 + 1, 0)
        assert_close(features[item, : frames[item]], alone[0], atol=1e-5, rtol=1e-5)
        assert not features[item, frames[item] :].any()
    if by_autograd:
        assert torch.autograd.grad(features.sum(), batch)[0].isfinite().all()


def test_a_long_clip_gives_the_same_frames_as_its_parts():
    clip, front = torch.randn(1, 200_000), frontend.build("lpcc")
    assert_close(front(clip)[0][:, 2000:], front(clip[:, 160_000:])[0])


@pytest.mark.parametrize("name", frontend.NAMES)
def test_the_fft_grows_with_the_sample_rate(name):
    features, _ = frontend.build(name, 44100)(torch.randn(1, 4410))
    assert features.shape == (1, 8, 12)
    assert features.isfinite().all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mfc", {}, "did you mean 'mfcc'.*osa-lp-c"),
        ("lp-c", {"order": 240}, "order from 1 to 239"),
        ("osalpc", {"order": 130}, "order from 1 to 120"),
        ("mfcc", {"fft_size": 128}, "from 240"),
        ("mfcc", {"oder": 3}, "did you mean 'order'"),
        ("lpcc", {"learnable": ["taps"]}, "choose from preemphasis, lifter"),
    ],
)
def test_wrong_options_are_refused_with_the_choices(name, options, message):
    with pytest.raises(InputError, match=message):
        frontend.build(name, **options)


def test_streams_have_their_own_windows(speech):
    from robustasr.functional import deltas

    options = {"hop_ms": 15, "energy": "log", "delta_ms": 240, "energy_delta_ms": 90}
    front = frontend.build("lpcc", **options)
    streams = front.split(front(speech[None])[0])
    assert list(streams) == ["spectrum", "energy", "delta_spectrum", "delta_energy"]
    assert_close(streams["delta_spectrum"], deltas(streams["spectrum"], 8))
    assert_close(streams["delta_energy"], deltas(streams["energy"], 3))
    assert_close(streams["energy"][0, 0, 0], speech[:240].square().sum().log())


def test_lifters(speech):
    plain, index = frontend.build("lpcc")(speech[None])[0], torch.arange(1, 13)
    assert_close(frontend.build("lpcc", lifter="slope")(speech[None])[0], plain * index)
    bandpass = 1 + 6 * (torch.pi * index / 12).sin()
    assert_close(frontend.build("lpcc", lifter="bandpass")(speech[None])[0], plain * bandpass)
    fitted, loaded = frontend.build("lpcc", lifter="isd"), frontend.build("lpcc", lifter="isd")
    fitted.fit(speech[None])
    loaded.load_state_dict(fitted.state_dict())
    assert_close(loaded(speech[None])[0][0].std(0, correction=0), torch.ones(12))


def test_learnable_parts_start_as_the_fixed_ones_and_get_gradients(speech):
    parts = ("preemphasis", "lifter", "taps", "filterbank")
    front = frontend.build("fb-f", preemphasis=0.9, learnable=parts)
    features, _ = front(speech[None])
    assert_close(
        features, frontend.build("fb-f", preemphasis=0.9)(speech[None])[0], atol=1e-4, rtol=0
    )
    features.square().sum().backward()
    assert [bool(parameter.grad.any()) for parameter in front.parameters()] == [True] * 4
