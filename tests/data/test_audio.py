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
    monkeypatch.setattr("robustasr.data.decoders.BLOCK_VALUES", 5000)
    tone = (2 * torch.pi * 440 * torch.arange(2 * rate).double() / rate).sin().float()
    soundfile.write(tmp_path / "a.wav", torch.stack([tone, 0 * tone], 1), rate, "FLOAT")
    blocks = list(data.stream_audio(tmp_path / "a.wav", 8000))
    assert len(blocks) > 2
    assert_close(torch.cat(blocks), resample(tone / 2, rate, 8000))
    expected = (2 * torch.pi * 440 * torch.arange(4000) / 8000).sin() / 2
    assert_close(torch.cat(blocks)[200:4000], expected[200:], atol=5e-3, rtol=0)


@pytest.mark.parametrize("rates", [(16000, 8000), (44100, 8000), (8000, 44100), (92, 100)])
def test_resampling_agrees_with_torchaudio(rates):
    functional, audio = pytest.importorskip("torchaudio.functional"), torch.randn(2, 5001)
    expected = functional.resample(audio.double(), *rates, lowpass_filter_width=32)
    assert_close(resample(audio, *rates), expected.float(), atol=1e-4, rtol=0)


def test_real_sphere_equals_its_wav(real):
    sphere, wav = (data.read_audio(real / "formats" / f"chan3.{x}", 11025) for x in ("sph", "wav"))
    assert torch.equal(sphere, wav)


def test_headerless_pcm_needs_its_rate(tmp_path):
    np.array([0, 16384, -16384], "<i2").tofile(tmp_path / "a.raw")
    assert data.read_audio(tmp_path / "a.raw", 8000, raw_rate=8000).tolist() == [0, 0.5, -0.5]
    with pytest.raises(InputError, match="a.raw: headerless.*--raw-rate"):
        data.read_audio(tmp_path / "a.raw", 8000)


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


@pytest.mark.parametrize("gains", [(1, -1), (-0.8, 1), (1, -1, 1, -1), (1, 1)])
def test_inverted_channels_do_not_cancel(gains, speech, tmp_path):
    offsets = 0.2 * (-1) ** torch.arange(len(gains))  # These are opposed even if the speech is not.
    channels = speech[:, None] * torch.tensor(gains) + offsets
    soundfile.write(tmp_path / "a.wav", channels, 8000, "FLOAT")
    heard, size = data.read_audio(tmp_path / "a.wav", 8000), np.abs(gains).mean()
    assert_close((heard - heard.mean()).abs(), size * (speech - speech.mean()).abs())
    assert_close(data.read_audio(tmp_path / "a.wav", 8000, channel=1), channels[:, 1])
    with pytest.raises(InputError, match="a.wav: has no channel 4"):
        data.read_audio(tmp_path / "a.wav", 8000, channel=4)


@pytest.mark.parametrize(("container", "level"), [("WAV", 1), ("WAV", 0.1), ("MP3", 1)])
def test_heavy_clipping_is_named_once(container, level, speech, model_file, cli):
    loud = resample(speech / speech.abs().max(), 8000, 44100)
    soundfile.write("clipped", level * (8 * loud).clamp(-1, 1), 44100, format=container)
    soundfile.write("loud", level * loud, 44100, format=container)
    for command in ("recognize", "spot"):
        lines = cli(command, model_file, "clipped", "loud").err.splitlines()
        assert [line[:36] for line in lines if "clip" in line] == [
            "warning: clipped: is heavily clipped"
        ]
