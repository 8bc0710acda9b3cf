import sys

import numpy as np
import onnxruntime
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck
from torch.testing import assert_close

import robustasr
from robustasr import InputError, Recognizer, frontend
from robustasr.data.resampling import resample
from robustasr.evaluation import Condition, evaluate
from robustasr.frontend.encoder_weights import packaged_weights


@pytest.fixture(scope="module")
def front():
    return frontend.build("embedding", sample_rate=8000, inner_layers=True)


def onnx(name, values):
    session = onnxruntime.InferenceSession(packaged_weights().with_name(name))
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: values.numpy()})[0])


def test_the_encoder_equals_onnx_runtime_on_every_window(front, speech):
    log_mel, (count,) = front.embedding.log_mel(speech[None], torch.tensor([len(speech)]))
    windows = log_mel[0].unfold(0, 76, 4).mT[..., None].contiguous()
    expected = onnx("embedding_model.onnx", windows).view(count, 96)
    assert_close(front(speech[None])[0][0, :, :96], expected, atol=1e-3, rtol=1e-4)


def test_the_mel_bands_equal_those_of_the_published_model(speech):
    wide = 32768 * resample(speech, 8000, 16000)[None]
    expected = onnx("melspectrogram.onnx", wide)[0, 0]
    # Its 400 samples lie in the middle of 512. The lowest band differs, as we remove any DC.
    bands = frontend.build("embedding", 16000).embedding.bands(wide[:, 56:-56])[0]
    assert_close(10 * bands.log10()[:, 2:], expected[:, 2:], atol=0.5, rtol=0)


def test_the_encoder_gives_the_same_in_pieces_and_for_long_input(front):
    encoder, log_mel, memory = front.embedding.encoder, 5 + torch.randn(1, 2100, 32), {}
    whole = encoder.advance(log_mel, {})
    pieces = [encoder.advance(x, memory) for x in log_mel.split([76, 4, 8, 4, 2008], 1)]
    assert_close(torch.cat(pieces, 1), whole, atol=1e-3, rtol=1e-4)
    assert_close(encoder(log_mel), whole, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("rate", [16000, 22050])
def test_neither_rate_nor_level_nor_offset_changes_much(front, speech, rate):
    other = frontend.build("embedding", rate, inner_layers=True)
    expected = front(speech[None])[0][0]
    result = other(1e-3 * (resample(speech, 8000, rate)[None] + 0.2))[0][0]
    assert (result - expected).norm() < 0.1 * expected.std(0).norm() * len(expected) ** 0.5


@given(
    lengths=st.lists(st.integers(0, 9000), min_size=1, max_size=3),
    padding=st.sampled_from([0.0, 1e9, torch.nan]),
    hop_ms=st.sampled_from([40, 15]),
)
def test_features_depend_on_neither_padding_nor_neighbours(speech, lengths, padding, hop_ms):
    front = frontend.build("embedding", hop_ms=hop_ms, energy="log", delta_ms=80)
    batch = torch.full((len(lengths), 9000), padding)
    for item, length in enumerate(lengths):
        batch[item, :length] = speech.repeat(4)[200 * item :][:length] * 100.0**item
    features, frames = front(batch, torch.tensor(lengths))
    for item, length in enumerate(lengths):
        alone, count = front(batch[item : item + 1, :length])
        assert frames[item] == count == max((length - 200) // (8 * hop_ms) + 1, 0)
        assert_close(features[item, : frames[item]], alone[0], atol=2e-3, rtol=1e-4)
        assert not features[item, frames[item] :].any()


def test_gradcheck_and_finite_gradients_on_degenerate_signals(speech):
    front = frontend.build("embedding").double()
    clip = speech[None, 1200:1800].double().requires_grad_()
    assert gradcheck(lambda x: front(x)[0], clip, eps=1e-9, atol=1e-3, fast_mode=True)
    tone = (0.1 * torch.arange(1200)).sin()
    signals = torch.stack([torch.zeros(1200), torch.ones(1200), tone, 1e-20 * speech[:1200]])
    features, _ = front.float()(signals.requires_grad_())
    features.square().sum().backward()
    assert features.isfinite().all()
    assert signals.grad.isfinite().all()


def test_it_is_frozen_unless_the_encoder_is_learnable(front, speech):
    assert not list(front.parameters())
    tuned = frontend.build("embedding", inner_layers=True, learnable="encoder")
    features, _ = tuned(speech[None])
    assert_close(features, front(speech[None])[0])
    features.square().sum().backward()
    assert all(parameter.grad.any() for parameter in tuned.parameters())
    assert len(list(tuned.parameters())) == 39


@pytest.mark.parametrize(
    "base", ["mfcc", "dtw", "dhmm", pytest.param("neural", marks=pytest.mark.long)]
)
def test_it_serves_in_any_system_whose_file_opens_without_the_package(
    base, small, tmp_path, monkeypatch
):
    system = {"base": base, "frontend": {"name": "embedding", "hop_ms": 40}}
    system |= {"model": {"steps": 40, "channels": 16, "layers": 1}} if base == "neural" else {}
    robustasr.train(small, system).save(tmp_path / "model")
    monkeypatch.setitem(sys.modules, "livekit", None)
    assert evaluate(Recognizer.load(tmp_path / "model"), small, [Condition()])[0].accuracy > 85


def test_a_missing_extra_and_a_wrong_file_get_one_line(cli, speech, monkeypatch, tmp_path):
    soundfile.write("a.wav", speech, 8000)
    weights = packaged_weights().read_bytes()
    (tmp_path / "good.onnx").write_bytes(weights)
    (tmp_path / "bad.onnx").write_bytes(weights[:-1] + b"x")
    monkeypatch.setitem(sys.modules, "livekit", None)
    command = ["features", "a.wav", "a.wav", "--frontend", "embedding", "--out", "out"]
    for extra, message in (
        ([], 'pip install ".[commands]"'),
        (["--set", "weights=bad.onnx"], "bad.onnx: not the weights of the speech embedding"),
        (["--set", "weights=none.onnx"], "none.onnx: No such file"),
    ):
        result = cli(*command, *extra)
        assert (result.status, result.err.count("\n")) == (1, 1)
        assert message in result.err
    assert cli(*command, "--set", "weights=good.onnx").status == 0
    assert np.load("out/a.npy").shape == ((len(speech) - 200) // 320 + 1, 96)


def test_options_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="8000 or more"):
        frontend.build("embedding", 6000)
    with pytest.raises(InputError, match="options of embedding"):
        frontend.build("mfcc", inner_layers=True)
