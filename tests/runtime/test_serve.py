"""The Wyoming service, driven by Wyoming's own client on loopback."""

import asyncio
import json
import queue
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

pytest.importorskip("wyoming")

from wyoming.asr import Transcribe, Transcript
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.event import Event, async_read_event
from wyoming.info import Describe, Info
from wyoming.wake import Detect

from robustasr._runtime.server import Server, ServerLimits
from robustasr._runtime.service import SentenceModel, Service, Waker
from robustasr.data.resampling import resample

HOST = "127.0.0.1"


@contextmanager
def serving(wakers=(), transcribers=(), **limits):
    said, stop = queue.Queue(), threading.Event()
    server = Server(Service(wakers, transcribers, "en"), said.put, ServerLimits(**limits))
    thread = threading.Thread(target=asyncio.run, args=[server.run(HOST, 0, stop)])
    thread.start()
    try:
        yield int(said.get(timeout=30).rpartition(":")[2])
    finally:
        stop.set()
        thread.join()
    assert not server.connections


@pytest.fixture(scope="module")
def waker(trained):
    return Waker(trained("commands").words, trained("commands").stream)


def recording(audio, rate=16000, width=2, channels=1, unsigned=False, size=2001):
    """Its events, in chunks that end within a sample."""
    values = (resample(audio, 8000, rate).numpy().astype(float) * 2**31).astype("<i4")
    data = values.repeat(channels).view(np.uint8).reshape(-1, 4)[:, 4 - width :]
    data = (data ^ 128 * unsigned).tobytes()
    chunks = (
        AudioChunk(rate, width, channels, data[n : n + size]) for n in range(0, len(data), size)
    )
    return [AudioStart(rate, width, channels), *chunks, AudioStop()]


async def exchange(port, events):
    """All the answers to some events, after which the client says no more."""
    async with asyncio.timeout(60), AsyncTcpClient(HOST, port) as client:
        for each in events:
            await client.write_event(each if isinstance(each, Event) else each.event())
        client._writer.write_eof()
        return [event async for event in events_of(client._reader)]


async def events_of(reader):
    while event := await async_read_event(reader):
        yield event


def answers(port, *events):
    return asyncio.run(exchange(port, events))


def names(events):
    return [(event.data or {}).get("name", event.type) for event in events]


@pytest.mark.parametrize(
    "form", [(16000, 2, 1), (44100, 3, 2), (48000, 4, 10), (8000, 1, 1), (11025, 1, 2, True)]
)
def test_wake_words_in_any_format(form, waker, talk):
    with serving([waker]) as port:
        found = answers(port, Detect(), *recording(talk[0], *form, size=20_001))
    assert names(found) == talk[1]


def test_only_the_named_words_wake_and_a_connection_can_be_used_again(waker, talk):
    audio, texts, ends = talk
    with serving([waker]) as port:
        (info,) = answers(port, Describe())
        found = answers(port, Detect(["seven"]), *recording(audio), *recording(audio[:5000]))
        (refusal,) = answers(port, Detect(["hey"]), *recording(audio)[:2])
    (program,) = Info.from_event(info).wake
    assert [model.name for model in program.models] == ["one", "seven", "zero"]
    assert names(found) == ["seven"] * texts.count("seven") + ["not-detected"]
    assert 0 < found[0].data["timestamp"] / 1000 - ends[texts.index("seven")] < 0.9
    assert "no such wake word; there are: one, seven, zero" in refusal.data["text"]


def test_describe_and_wake_words_do_not_wait_for_a_sentence(waker, talk):
    decoding, release = threading.Event(), threading.Event()

    def transcribe(samples):
        decoding.set()
        return f"{len(samples)} samples" if release.wait(60) else "too late"

    async def ask(port):
        async with asyncio.timeout(60), AsyncTcpClient(HOST, port) as client:
            for each in (Transcribe(), *recording(talk[0][:4000])):
                await client.write_event(each.event())
            await asyncio.to_thread(decoding.wait, 60)
            await client.write_event(Describe().event())
            meanwhile = [await client.read_event()]
            meanwhile += await exchange(port, [Describe(), Detect(), *recording(talk[0])])
            release.set()
            return meanwhile, Transcript.from_event(await client.read_event())

    with serving([waker], [SentenceModel("slow", "en", 8000, transcribe)]) as port:
        meanwhile, transcript = asyncio.run(ask(port))
    assert (names(meanwhile), transcript.text) == (["info", "info", *talk[1]], "4000 samples")


def test_a_live_client_goes_before_those_that_have_closed():
    decoding, release, order = threading.Event(), threading.Event(), []

    def transcribe(samples):
        decoding.set()
        release.wait(60)
        order.append(len(samples))
        return ""

    async def send(client, samples):
        for each in (
            Transcribe(),
            AudioChunk(8000, 2, 1, bytes(2 * samples)),
            AudioStop(),
            Describe(),
        ):
            await client.write_event(each.event())
        await client.read_event()

    async def ask(port):
        async with asyncio.timeout(60):
            for samples in 100, 200, 300:
                async with AsyncTcpClient(HOST, port) as gone:
                    await send(gone, samples)
                await asyncio.to_thread(decoding.wait, 60)
            async with AsyncTcpClient(HOST, port) as live:
                await send(live, 900)
                await asyncio.sleep(0.5)  # Its sentence reaches the queue.
                release.set()
                await live.read_event()

    with serving([], [SentenceModel("slow", "en", 8000, transcribe)]) as port:
        asyncio.run(ask(port))
    assert order[:2] == [100, 900]


def test_a_second_model_of_one_language_gets_a_warning():
    models = [SentenceModel(name, code, 8000, str) for name, code in (("a", "en"), ("b", "en-GB"))]
    with pytest.warns(UserWarning, match="will never reach b"):
        Service([], models, "en")


def test_a_model_is_chosen_by_name_or_language_and_a_sentence_has_a_limit(talk):
    models = [
        SentenceModel(name, name[:2], 8000, lambda _, n=name: n) for name in ("english", "deutsch")
    ]
    requests = Transcribe(), Transcribe(language="de-AT"), Transcribe("english", "de")
    with serving([], models) as port:
        found = answers(port, *(x for each in requests for x in (each, *recording(talk[0][:900]))))
        (empty,) = answers(port, Transcribe(), AudioStop())
        (long,) = answers(port, AudioChunk(8000, 2, 1, bytes(2 * 8000 * 31)))
    assert [event.data["text"] for event in (*found, empty)] == [
        "english",
        "deutsch",
        "english",
        "",
    ]
    assert (long.type, "30 s" in long.data["text"]) == ("error", True)


def line(**fields):
    return json.dumps({"type": "audio-chunk"} | fields).encode() + b"\n"


FORM = {"rate": 16000, "width": 2, "channels": 1}
BAD = {
    b"GET / HTTP/1.1\r\n": "not a message",
    b"[1]\n": "not a message",
    b"[" * 5000 + b"\n": "not a message",
    line(data=[1]): "not a message",
    line(payload_length="many"): "not a message",
    b"x" * 70_000: "a line may have",
    line(data=FORM, payload_length=2**40): "bytes at most",
    line(data_length=2**21): "bytes at most",
    line(data=FORM | {"rate": 1000}, payload_length=130_000) + bytes(130_000): "60 s of audio",
    line(data={}): "needs a rate",
    line(data=FORM | {"rate": 0}): "a rate of 0",
    line(data=FORM | {"width": 9}): "a width of 1 to 4",
    line(data=FORM) + line(data=FORM | {"rate": 8000}): "has changed",
    line(data=FORM, payload_length=100) + b"half": "idle for",
    b"": "idle for",
}


def test_a_bad_client_costs_only_its_own_connection(waker, talk):
    async def misbehave(port, data):
        reader, writer = await asyncio.open_connection(HOST, port)
        writer.write(data)
        event = await asyncio.wait_for(async_read_event(reader), 30)
        writer.close()
        return event.data["text"]

    async def vanish(port):
        _, writer = await asyncio.open_connection(HOST, port)
        writer.write(line(data=FORM, payload_length=100) + b"half")
        await writer.drain()
        writer.transport.abort()

    async def together(port):
        good = exchange(port, recording(talk[0]))
        return await asyncio.gather(good, vanish(port), *(misbehave(port, each) for each in BAD))

    with serving([waker], idle_seconds=2) as port:
        found, _, *errors = asyncio.run(together(port))
    assert names(found) == talk[1]
    assert [
        (e, cause) for e, cause in zip(errors, BAD.values(), strict=True) if cause not in e
    ] == []


def test_connections_are_limited_and_come_free_again(waker):
    async def crowd(port):
        async with AsyncTcpClient(HOST, port) as first:
            await first.write_event(Event("ping"))
            assert (await first.read_event()).type == "pong"
            async with AsyncTcpClient(HOST, port) as second:
                refused = await second.read_event()
            first._writer.write_eof()
            assert await first.read_event() is None
        return refused, *await exchange(port, [Describe()])

    with serving([waker], connections=1) as port:
        assert names(asyncio.run(asyncio.wait_for(crowd(port), 30))) == ["error", "info"]


@pytest.mark.slow
def test_the_command_serves_both_kinds_and_ends_on_sigterm(trained, talk, tmp_path):
    audio, texts, ends = talk
    trained("commands").save(tmp_path / "wake")
    trained("robust").with_language(phrases=[" ".join(texts[:2]), "one"]).save(tmp_path / "codes")
    command = [
        sys.executable,
        "-m",
        "robustasr",
        "serve",
        "wake",
        "codes",
        "--uri",
        f"tcp://{HOST}:0",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        try:
            port = int(run.stderr.readline().rpartition(":")[2])
            said = recording(audio[: round(8000 * ends[1]) + 2000])
            found = answers(port, Transcribe(), *said, *recording(audio[:5000]), Detect(), *said)
        finally:
            run.send_signal(signal.SIGTERM)
        assert (run.wait(30), run.stderr.read()) == (0, "")
    assert [event.data["text"] for event in found[:2]] == [" ".join(texts[:2]), ""]
    assert names(found[2:]) == texts[:2]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["codes", "wake"]


def test_what_cannot_be_served_gets_one_line(trained, model_file, cli):
    trained("commands").save("wake")
    with serving() as port:
        causes = {
            ("wake", "--uri", "udp://127.0.0.1:1"): "tcp://HOST:PORT",
            ("wake", "--uri", f"tcp://{HOST}:{port}"): "cannot listen",
            ("wake", "wake"): "the same name or word",
            (model_file, "--free-text"): "needs whisper",
        }
        for arguments, cause in causes.items():
            result = cli("serve", *arguments)
            assert (result.status, result.err.count("\n"), cause in result.err) == (1, 1, True)
