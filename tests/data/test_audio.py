import numpy as np
import pytest
import soundfile
import torch
from torch.testing import assert_close

from robustasr import InputError, data
from robustasr.data.resampling import resample

FORMATS = [
    *(("WAV", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW", "ALAW")),
    *(("WAVEX", "PCM_24"), ("FLAC", "PCM_16"), ("AIFF", "PCM_16"), ("NIST", "PCM_16")),
    *(("OGG", "VORBIS"), ("MP3", "MPEG_LAYER_III")),
]


@pytest.mark.parametrize(("container", "coding"), FORMATS)
def test_every_format_gives_the_same_word_whatever_its_name(
    container, coding, speech, trained, tmp_path
):
    path = tmp_path / "سبعة 7.WAV"
    soundfile.write(path, resample(2 * speech, 8000, 22050), 22050, coding, format=container)
    audio = data.read_audio(path, 8000)
    if container != "MP3":
        assert torch.cosine_similarity(audio[: len(speech)], speech, 0) > 0.99
    assert trained("robust").recognize(audio)[0].text == "seven"


@pytest.mark.parametrize("rate", [4000, 11025, 44101, 48000])
def test_streamed_resampling_equals_resampling_the_whole(rate, tmp_path, monkeypatch):
    monkeypatch.setattr("robustasr.data.audio._BLOCK_VALUES", 5000)
    tone = (2 * torch.pi * 440 * torch.arange(2 * rate).double() / rate).sin().float()
    soundfile.write(tmp_path / "a.wav", torch.stack([tone, 0 * tone], 1), rate, "FLOAT")
    blocks = list(data.stream_audio(tmp_path / "a.wav", 8000))
    assert len(blocks) > 2
    assert_close(torch.cat(blocks), resample(tone / 2, rate, 8000))
    expected = (2 * torch.pi * 440 * torch.arange(4000) / 8000).sin() / 2
    assert_close(torch.cat(blocks)[200:4000], expected[200:], atol=5e-3, rtol=0)


def test_real_sphere_equals_its_wav(real):
    sphere, wav = (data.read_audio(real / "formats" / f"chan3.{x}", 11025) for x in ("sph", "wav"))
    assert torch.equal(sphere, wav)


def test_headerless_pcm_needs_its_rate(tmp_path):
    np.array([0, 16384, -16384], "<i2").tofile(tmp_path / "a.raw")
    assert data.read_audio(tmp_path / "a.raw", 8000, raw_rate=8000).tolist() == [0, 0.5, -0.5]
    with pytest.raises(InputError, match="a.raw: headerless.*--raw-rate"):
        data.read_audio(tmp_path / "a.raw", 8000)


@pytest.mark.parametrize("container", ["WAV", "FLAC", "AIFF", "NIST", "OGG", "MP3"])
def test_a_truncated_file_is_named(container, speech, tmp_path):
    path = tmp_path / "cut"
    soundfile.write(path, speech.repeat(20), 8000, format=container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(InputError, match="cut: .*(truncated|damaged)"):
        data.read_audio(path, 8000)


def test_a_wav_written_to_a_pipe_is_not_taken_for_truncated(speech, tmp_path):
    path = tmp_path / "piped.wav"
    soundfile.write(path, speech, 8000, "PCM_16")
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 4 + content[8:40] + b"\xff" * 4 + content[44:])
    assert len(data.read_audio(path, 8000)) == len(speech)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"not audio at all" * 99, "ffmpeg"),
        (b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\n", "sph2pipe"),
        ((np.array([0, np.nan]), 8000), "NaN"),
        ((np.zeros(0), 8000), "no samples"),
        ((np.zeros(9), 5), "5 Hz is outside"),
        ((np.zeros(24000), 8000), "lasts 3 s, and the limit here is 2 s"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(content, message, tmp_path):
    path = tmp_path / "bad.wav"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content:
        soundfile.write(path, *content, "FLOAT")
    with pytest.raises(InputError, match=f"bad.wav: .*{message}"):
        data.read_audio(path, 8000, max_seconds=2)
