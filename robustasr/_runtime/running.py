"""The code for listening and serving that `robustasr` and `robustasr-runtime` share.

Heavy modules are imported inside the functions, so that building a parser stays fast.
"""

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
    """Add the option `--input`, which chooses a microphone or standard input."""
    parser.add_argument(
        "--input",
        metavar="DEVICE",
        help="a microphone's number or name, or - for WAV or raw PCM on standard input",
    )


def add_dialogue(parser: ArgumentParser) -> None:
    """Add the options `--after` and `--events`, for sentences that follow a wake word."""
    parser.add_argument(
        "--after", type=Path, metavar="WAKE_MODEL", help="hear one sentence after each of its words"
    )
    parser.add_argument(
        "--events", action="store_true", help="also print each wake word, refusal and time-out"
    )


def add_free_text(parser: ArgumentParser) -> None:
    """Add the option `--free-text`, which transcribes refused speech."""
    parser.add_argument(
        "--free-text", action="store_true", help="with `whisper`, transcribe what is refused"
    )


@contextmanager
def open_input(name: str | None, raw_rate: int | None) -> Iterator["LiveAudio"]:
    """Open the source that `--input` names: standard input for "-", and otherwise a microphone.

    A `name` of None means the default microphone. `raw_rate` is the sample rate in Hz of piped
    audio that has no header.
    """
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
    """Discard what C libraries write to standard error, while Python's own messages still appear.

    PortAudio and ALSA print lines of their source code beside the errors that they raise.
    """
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
    """Yield an event that Ctrl-C or SIGTERM sets, so that neither breaks off a step halfway.

    Only the main thread can handle signals. On any other thread, no signal sets the event.
    """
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
    """Add the options `--uri` and `--language` of the command `serve`."""
    parser.add_argument(
        "--uri", default="tcp://127.0.0.1:10400", help="where to listen (default %(default)s)"
    )
    parser.add_argument(
        "--language",
        default="en",
        metavar="CODE",
        help="the language of the models, which clients are told",
    )


def address_to_serve(uri: str) -> tuple[str, int]:
    """The host and the port in a URI of the form tcp://HOST:PORT.

    Raises:
        InputError: If the URI has another form, or the extra `serve` is not installed.
    """
    if not find_spec("wyoming"):
        raise InputError.lacks_extra("serving", "serve")
    with suppress(ValueError):
        parts = urlsplit(uri)
        if parts.scheme == "tcp" and parts.hostname and parts.port is not None:
            return parts.hostname, parts.port
    raise InputError(f"--uri {uri}: must have the form tcp://HOST:PORT")


def exported_offer(path: Path, threshold: float | None, free_text: bool) -> "Waker | SentenceModel":
    """Open an exported file of wake words or of sentences, as a model for `serve`.

    Args:
        path: A file that `robustasr export` wrote.
        threshold: The lowest confidence that is accepted, or None for the file's own threshold.
        free_text: Whether a model of sentences answers refused speech with a free transcript.
    """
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
    """Run a server of the Wyoming protocol until Ctrl-C or SIGTERM.

    Args:
        offers: The models of wake words and of sentences that clients may use.
        args: The parsed command line, of which `language` and `free_text` are read.
        address: The host and the port to listen on.
        say: Prints one message for the user.
    """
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
