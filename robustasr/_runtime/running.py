"""What both command lines need to listen and to serve. Nothing heavy is imported before then."""

import os
import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from .errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from .live import LiveAudio
    from .service import SentenceModel, Waker


def add_input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--input",
        metavar="DEVICE",
        help="a microphone's number or name, or - for WAV or raw PCM on standard input",
    )


def add_dialogue(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--after", type=Path, metavar="WAKE_MODEL", help="hear one sentence after each of its words"
    )
    parser.add_argument(
        "--events", action="store_true", help="also print each wake word, refusal and time-out"
    )


def add_free_text(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--free-text", action="store_true", help="with `whisper`, transcribe what is refused"
    )


@contextmanager
def open_input(name: str | None, raw_rate: int | None) -> Iterator["LiveAudio"]:
    """What `--input` names."""
    from .microphone import open_microphone
    from .pipes import open_pipe

    if name == "-":
        with open_pipe(raw_rate) as audio:
            yield audio
    else:
        with _without_c_messages(), open_microphone(name) as audio:
            yield audio


@contextmanager
def _without_c_messages() -> Iterator[None]:
    """PortAudio and ALSA print lines of their source code beside the errors that they raise."""
    with open(os.dup(2), "w", buffering=1, errors="backslashreplace") as kept:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        try:
            with redirect_stderr(kept if sys.stderr is sys.__stderr__ else sys.stderr):
                yield
        finally:
            os.dup2(kept.fileno(), 2)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Turns Ctrl-C and a polite kill into an event, so that no step is broken off halfway."""
    stop = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def add_service(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--uri", default="tcp://127.0.0.1:10400", help="where to listen (default %(default)s)"
    )
    parser.add_argument(
        "--language", default="en", metavar="CODE", help="of the models, to tell clients"
    )


def address_to_serve(uri: str) -> tuple[str, int]:
    """The host and the port, provided that there is a server to run there."""
    if not find_spec("wyoming"):
        raise InputError.lacks_extra("serving", "serve")
    with suppress(ValueError):
        parts = urlsplit(uri)
        if parts.scheme == "tcp" and parts.hostname and parts.port is not None:
            return parts.hostname, parts.port
    raise InputError(f"--uri {uri}: must have the form tcp://HOST:PORT")


def exported_offer(path: Path, threshold: float | None, free_text: bool) -> "Waker | SentenceModel":
    """An exported file of either kind, to be served."""
    from .exported import Exported, Spotter
    from .files import LISTENER, ExportedFile
    from .service import SentenceModel, Waker

    file = ExportedFile.read(path)
    if file.format != LISTENER:
        stream = partial(Spotter, Exported(file), threshold=threshold)
        return Waker(stream().words, stream)
    from .sentences import ExportedSentences, Listener

    model = ExportedSentences(file)
    listener = Listener(model, threshold=threshold, free_text=free_text)

    def transcribe(samples: "np.ndarray") -> str:
        result = listener.recognize(samples)
        return result.text or result.free_text or ""

    return SentenceModel(path.stem, model.language, model.sample_rate, transcribe)


def serve(
    offers: Sequence["Waker | SentenceModel"],
    args: Namespace,
    address: tuple[str, int],
    say: Callable[[str], None],
) -> None:
    """Offer the models with the command line's options, until Ctrl-C or a polite kill."""
    import asyncio

    from .server import Server, ServerLimits
    from .service import SentenceModel, Service, Waker

    wakers = [each for each in offers if isinstance(each, Waker)]
    transcribers = [each for each in offers if isinstance(each, SentenceModel)]
    if args.free_text and not transcribers:
        raise InputError("--free-text needs a model of the system whisper")
    service = Service(wakers, transcribers, args.language)
    with stop_requests() as stop:
        asyncio.run(Server(service, say, ServerLimits()).run(*address, stop))
