import struct

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import InputError, data
from robustasr.data.channels import CABINS


def decibels(signal, reference):
    return 10 * (signal.square().mean() / reference.square().mean()).log10().item()


@pytest.mark.parametrize("source", ["white", "pink", "car", "file"])
def test_mixing_follows_the_protocol(source, speech, tmp_path):
    soundfile.write(tmp_path / "short.wav", torch.randn(900) / 9, 8000)
    noise = data.Noise(tmp_path / "short.wav" if source == "file" else source)

    def mixed(*arguments, **options):
        return data.mix(speech, 8000, torch.Generator().manual_seed(1), *arguments, **options)

    clean = mixed(pad=0.25)
    assert len(clean) == len(speech) + 4000
    assert decibels(clean[:2000], speech) == pytest.approx(-50, abs=0.5)
    assert decibels(mixed(noise, 7, pad=0.25) - clean, speech) == pytest.approx(-7, abs=0.01)
    assert torch.equal(mixed(), speech)


def test_pink_noise_falls_by_three_decibels_an_octave():
    noise = data.Noise("pink").draw(200_000, torch.Generator().manual_seed(0))
    hertz, power = scipy.signal.welch(noise.numpy(), 8000)
    slope = np.polyfit(np.log2(hertz[4:-1]), 10 * np.log10(power[4:-1]), 1)[0]
    assert slope == pytest.approx(-3.01, abs=0.1)


def test_channels_keep_the_timing_and_grow_more_reverberant_with_distance(speech):
    assert_close(data.convolve(speech, torch.tensor([0.0, 0, 2])), 2 * speech)
    responses = [data.impulse_response(name) for name in CABINS]
    late = [decibels(response[24:], response) for response in responses]
    assert max(late[:3]) < min(late[3:])


@given(
    frames=st.integers(0, 9),
    dim=st.integers(1, 9),
    kind=st.sampled_from(["USER", "MFCC_0_D_A", "PLP_E"]),
)
def test_htk_files_round_trip(tmp_path_factory, frames, dim, kind):
    path, features = tmp_path_factory.mktemp("htk") / "a.htk", torch.randn(frames, dim)
    data.write_htk(path, features, 12.5, kind)
    result = data.read_htk(path)
    assert torch.equal(result.features, features)
    assert result[1:] == (12.5, kind)


@given(
    st.binary(max_size=40)
    | st.builds(
        struct.Struct(">iihH").pack, st.integers(-1, 2**31 - 1), st.just(1), st.just(32), st.just(6)
    )
)
def test_the_htk_reader_reads_a_whole_file_or_names_it(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("htk") / "odd.htk"
    path.write_bytes(content)
    try:
        assert data.read_htk(path).features.nbytes <= 2 * len(content)
    except InputError as error:
        assert "odd.htk" in str(error)


def test_compressed_htk_files(tmp_path):
    body = struct.pack(">ff2h", 100.0, 50.0, 150, -250)
    (tmp_path / "a.htk").write_bytes(struct.pack(">iihH", 6, 100_000, 2, 0o12006) + body + b"cc")
    assert data.read_htk(tmp_path / "a.htk").features.tolist() == [[2.0], [-2.0]]


def test_a_real_htk_file_is_written_back_byte_for_byte(real, tmp_path):
    source = real / "formats" / "speech.mfcc_0_d_a.htk"
    data.write_htk(tmp_path / "copy.htk", *data.read_htk(source))
    assert (tmp_path / "copy.htk").read_bytes() == source.read_bytes()


def test_margins_do_not_turn_a_dc_offset_into_a_step(speech):
    padded = data.mix(speech + 0.2, 8000, torch.Generator().manual_seed(0), pad=0.25)
    margins, word = torch.cat([padded[:2000], padded[-2000:]]), padded[2000:-2000]
    assert word.mean().item() == pytest.approx(margins.mean().item(), abs=1e-3)


def test_a_noise_of_another_sample_rate_keeps_its_pitch(tmp_path):
    soundfile.write(tmp_path / "hum.wav", (torch.arange(8000) * torch.pi / 8).sin() / 2, 8000)
    hum = data.Noise(tmp_path / "hum.wav", 8000)
    mixed = data.mix(torch.randn(16_000), 16_000, torch.Generator(), hum, snr=-20)
    assert torch.fft.rfft(mixed).abs().argmax() == 500
