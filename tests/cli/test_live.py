"""`listen` and `record`, on pipes and through PortAudio on a virtual device of ALSA."""

import ctypes.util
import io
import json
import os
import pty
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

from robustasr import data
from robustasr._runtime import live
from robustasr.cli import main
from robustasr.data.resampling import resample

COMMAND = [sys.executable, "-m", "robustasr"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def spoken(words, rate, gap=1.2):
    """Waveforms at 8 kHz with pauses around them, over a faint floor, at `rate`."""
    pause = torch.zeros(round(gap * 8000))
    audio = resample(torch.cat([pause, *(x for word in words for x in (word, pause))]), 8000, rate)
    return (audio + 3e-4 * torch.randn(len(audio))).clamp(-1, 1).numpy()


def pcm(audio):
    return (audio * 32767).astype("<i2").tobytes()


def wav(audio, rate, subtype="PCM_16", form="WAV"):
    soundfile.write(content := io.BytesIO(), audio, rate, subtype, format=form)
    return content.getvalue()


@pytest.fixture(scope="module")
def model(trained, tmp_path_factory):
    trained("commands").save(path := tmp_path_factory.mktemp("live") / "commands.safetensors")
    return path


@pytest.fixture
def words(small):
    return [0.5 * item.read(8000) for item in small.test[:3]], [u.text for u in small.test[:3]]


@pytest.fixture
def piped(cli, monkeypatch):
    def run(content, *arguments):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return cli(*arguments, "--input", "-")

    return run


@pytest.fixture
def virtual_device(tmp_path):
    """A function from audio to an environment in which that is the only microphone."""
    if sys.platform != "linux" or not ctypes.util.find_library("portaudio"):
        assert not os.environ.get("CI"), "CI must install PortAudio"
        pytest.skip("needs PortAudio with ALSA")

    def environment(words):
        (tmp_path / "played.raw").write_bytes(pcm(spoken(words, 44100)) + bytes(400_000))
        (tmp_path / "alsa.conf").write_text(
            'pcm.default { type file; slave.pcm { type null }; file "/dev/null"; '
            f'infile "{tmp_path}/played.raw"; format raw }}\n'
            "ctl.hw { @args [ CARD ] @args.CARD { type string } type hw card $CARD }"
        )
        return os.environ | {"ALSA_CONFIG_PATH": str(tmp_path / "alsa.conf")}

    return environment


@pytest.mark.long
def test_record_train_and_listen_through_portaudio_on_real_speech(virtual_device, real, cli):
    def takes(numbers):
        paths = [real / f"fsdd/recordings/{d}_jackson_{n}.wav" for d in "07" for n in numbers]
        return [0.5 * data.read_audio(path, 8000) for path in paths]

    command = [*COMMAND, "record", "words", "zero", "seven", "--takes", "3", "--input", "defa"]
    recorded = subprocess.run(command, env=virtual_device(takes((5, 6, 7))), timeout=100, **PIPES)
    assert (recorded.returncode, len(recorded.stdout.split())) == (0, 6), recorded.stderr
    assert cli("train", "words", "--system", "commands", "--out", "model").err == ""
    environment = virtual_device(takes((0, 1)))
    screen, terminal = pty.openpty()
    streams = PIPES | {"stderr": terminal}
    with subprocess.Popen(
        [*COMMAND, "listen", "model", "--json"], env=environment, **streams
    ) as run:
        killer = threading.Timer(100, run.kill)
        killer.start()
        heard = [json.loads(run.stdout.readline())["text"] for _ in range(4)]
        run.send_signal(signal.SIGINT)
        run.communicate()
        shown = os.read(screen, 4096).decode()
        killer.cancel()
    assert (heard, run.returncode) == (["zero", "zero", "seven", "seven"], 0)
    assert re.search(r"Listening to microphone 'default'; Ctrl-C stops.\s+\[#* *\] +-\d+ dB", shown)


def test_ctrl_c_prints_the_pending_word_and_a_closed_pipe_is_silent(model, words):
    (first, second, _), texts = words
    command = [*COMMAND, "listen", model, "--input", "-", "--raw-rate", "8000"]
    audio = pcm(spoken([first, second], 8000, gap=0.8)[:-5600])
    with subprocess.Popen(command, **PIPES) as stopped, subprocess.Popen(command, **PIPES) as cut:
        cut.stdout.close()
        for run in (stopped, cut):
            os.write(run.stdin.fileno(), audio)
        assert stopped.stdout.readline().split()[0].decode() == texts[0]
        stopped.send_signal(signal.SIGINT)
        assert (stopped.wait(60), stopped.stderr.read()) == (0, b"")
        assert stopped.stdout.read().split()[0].decode() == texts[1]
        cut.wait(60)
        assert cut.stderr.read() == b""


@pytest.mark.parametrize(
    ("subtype", "form", "size"),
    [
        ("PCM_16", "WAV", b"\0\0\0\0"),
        ("PCM_24", "WAVEX", b"\xff\xff\xff\xff"),
        ("PCM_U8", "WAV", None),
        ("PCM_32", "RF64", None),
        ("FLOAT", "WAV", b"\0\xf0\xff\x7f"),
    ],
)
def test_wav_streams_give_the_words_of_the_file(subtype, form, size, model, words, piped, cli):
    content = wav(np.stack([spoken(words[0], 22050)] * 2, 1), 22050, subtype, form)
    Path("file.wav").write_bytes(content)
    expected = cli("spot", model, "file.wav", "--json").rows[0]["words"]
    at = content.index(b"data") + 4
    content = content[:at] + (size or content[at : at + 4]) + content[at + 4 :]
    assert piped(content, "listen", model, "--json").rows == [
        pytest.approx(w, abs=1e-3) for w in expected
    ]
    assert [word["text"] for word in expected] == words[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "holds no audio"),
        (bytes(1000), "give --raw-rate"),
        (wav(np.zeros(99), 8000)[:30], "header is damaged"),
        (wav(np.zeros(99), 8000, "ULAW"), "integer or floating-point PCM"),
        (wav(np.zeros(99), 8000, form="FLAC"), "neither WAV nor raw PCM"),
    ],
    ids=["empty", "raw", "cut", "mu-law", "flac"],
)
def test_a_pipe_that_cannot_be_read_gets_one_line(content, cause, model, piped):
    result = piped(content, "listen", model)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert cause in result.err


def test_record_asks_again_never_overwrites_and_keeps_what_it_has(words, piped):
    (one, two, three), kept = words[0], Path("words/lights on/take-002.wav")
    kept.parent.mkdir(parents=True)
    kept.write_bytes(b"mine")
    click = torch.cat([torch.tensor([0.9, -0.9] * 20), torch.zeros(8000), two])
    audio = spoken([one, torch.zeros(36_000), 30 * two, click, three], 16000)
    begun = round(16000 * (1.2 + len(one) / 8000 / 3))  # The first word is already under way.
    result = piped(
        wav(audio[begun:], 16000), "record", "words", "lights on", "--takes", 3, "--json"
    )
    complaints = [line.split(";")[0] for line in result.err.splitlines() if ";" in line]
    assert complaints == [
        "That was cut off",
        "Nothing was heard",
        "That was clipped",
        "error: standard input: ended before the last take",
    ]
    assert [Path(row["file"]).name for row in result.rows] == ["take-001.wav", "take-003.wav"]
    assert kept.read_bytes() == b"mine"
    for row, word in zip(result.rows, (two, three), strict=True):
        take = data.read_audio(row["file"], 8000)
        assert len(take) == pytest.approx(len(word) + 4800, abs=1200)
        assert float(take.square().sum() / word.square().sum()) == pytest.approx(1, abs=0.05)
    assert "cannot name a folder" in piped(b"", "record", "words", "../up").err


class Gone(Exception):
    pass


def portaudio(monkeypatch, reads, names=("built-in", "USB one", "USB two")):
    """Stands in for `sounddevice`, whose failures a virtual device cannot be made to show.

    As with Windows' WDM-KS, its streams have no blocking read.
    """
    device = {"default_samplerate": 8000.0, "max_input_channels": 1, "hostapi": 0}
    devices = [device | {"index": n, "name": name} for n, name in enumerate(names)]

    def stream(*_, callback, finished_callback, **__):
        def run():
            for samples, lost in reads:
                buffer = samples.copy()
                callback(buffer, len(buffer), None, SimpleNamespace(input_overflow=lost))
                buffer.fill(0)  # PortAudio uses it again.
            finished_callback()

        thread = threading.Thread(target=run, daemon=True)
        return SimpleNamespace(start=thread.start, close=thread.join)

    library = SimpleNamespace(
        query_devices=lambda: devices,
        query_hostapis=lambda _: {"name": "WDM-KS"},
        default=SimpleNamespace(device=[1, 0]),
        PortAudioError=Gone,
        InputStream=stream,
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)


@pytest.mark.parametrize("ending", ["has stopped or gone", "has stopped sending audio"])
def test_lost_audio_and_a_lost_device_are_told_and_the_words_kept(
    ending, model, words, cli, monkeypatch
):
    def reads():
        yield np.frombuffer(pcm(spoken(words[0], 8000)[:-9000]), "<i2")[:, None], True
        if "sending" in ending:
            threading.Event().wait(3)

    monkeypatch.setattr(live, "_STALLED_SECONDS", 0.3)
    portaudio(monkeypatch, reads())
    result = cli("listen", model, "--json")
    assert (result.status, [row["text"] for row in result.rows]) == (1, words[1])
    assert sorted(result.err.splitlines())[1:] == [
        f"error: microphone 'USB one': {ending}",
        "warning: microphone 'USB one': audio was lost, as the machine is busy",
    ]


def test_portaudios_own_lines_are_kept_off_the_terminal(model, capfd, monkeypatch):
    def reads():
        os.write(2, b"Expression 'PaAlsaStream_WaitForFrames' failed\n")
        yield from ()

    portaudio(monkeypatch, reads())
    assert main(["listen", str(model)]) == 1
    os.write(2, b"afterwards")
    assert capfd.readouterr().err.splitlines()[1:] == [
        "error: microphone 'USB one': has stopped or gone",
        "afterwards",
    ]


def test_devices_are_listed_and_every_lack_gets_one_line(model, cli, monkeypatch, tmp_path):
    def error(*options):
        result = cli("listen", model, *options)
        assert (result.status, result.err.count("\n")) == (1, 1)
        return result.err

    portaudio(monkeypatch, iter(()))
    assert (
        cli("listen", "--list-devices").out.splitlines()[1]
        == "1\tUSB one\t8000 Hz\tWDM-KS\tdefault"
    )
    assert cli("listen", "--list-devices", "--json").rows[1]["host_api"] == "WDM-KS"
    assert "fits several microphones; choose from 1 (USB one, WDM-KS), 2" in error("--input", "usb")
    assert "is no microphone" in error("--input", 7)
    portaudio(monkeypatch, iter(()), names=())
    assert "no microphone was found" in error()
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    assert 'pip install ".[microphone]"' in error()
    monkeypatch.delitem(sys.modules, "sounddevice")
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.syspath_prepend(tmp_path)
    assert "libportaudio2" in error()
