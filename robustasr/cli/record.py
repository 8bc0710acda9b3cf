"""Record takes of your words into the folders that `train` reads."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING

from robustasr._runtime import running
from robustasr.cli import arguments, audio_input
from robustasr.cli.session import Session
from robustasr.errors import InputError, check_range

if TYPE_CHECKING:
    import numpy as np

    from robustasr.data.takes import Take

_ADVICE = {
    "silent": "Nothing was heard; speak up, or move closer.",
    "clipped": "That was clipped; speak more softly, or lower the gain.",
    "cut off": "That was cut off; wait for the prompt, and say only the word.",
}
_MOST_TRIES = 6
"""How many unusable takes in a row make `record` give up."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("words", nargs="+", metavar="word", help='quote a phrase: "lights on"')
    parser.add_argument(
        "--takes", type=int, default=5, help="how many recordings to add for each word (default 5)"
    )
    running.add_input(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr._runtime.language.spelling import clean_text
    from robustasr.data.takes import save_take

    check_range("--takes", args.takes, 1, 1000)
    words = [clean_text(word) for word in args.words]
    for word in words:
        if not word or word.startswith(".") or set(word) & set("/\\\0"):
            raise InputError(f"{word!r} cannot name a folder; leave out slashes and a leading dot")
        arguments.check_writable(args.folder / word, folder=True)
    with audio_input.open_input(args, session) as audio:
        takes = _takes(audio_input.with_meter(audio, session), audio.rate)
        for word in words:
            for number in range(1, args.takes + 1):
                prompt = f'Say "{word}" ({number} of {args.takes})'
                samples = _good_take(takes, prompt, audio.name, session)
                path, seconds = (
                    save_take(args.folder / word, samples, audio.rate),
                    len(samples) / audio.rate,
                )
                session.emit(
                    {"file": str(path), "word": word, "seconds": round(seconds, 2)}, str(path)
                )
    session.say(f"Next: robustasr train {quote(str(args.folder))} --system commands --out MODEL")


def _takes(audio: Iterable["np.ndarray"], rate: int) -> Iterator["Take"]:
    from robustasr.data.takes import Takes

    takes = Takes(rate)
    for samples in audio:
        takes.add(samples)
        yield from iter(takes.next, None)
    if last := takes.next(ended=True):
        yield last


def _good_take(takes: Iterator["Take"], prompt: str, source: str, session: Session) -> "np.ndarray":
    for _ in range(_MOST_TRIES):
        session.say(prompt)
        if (take := next(takes, None)) is None:
            raise InputError(f"{source}: ended before the last take; the finished ones are kept")
        if take.fault is None:
            return take.samples
        session.say(_ADVICE[take.fault])
    raise InputError(
        f"{source}: {_MOST_TRIES} takes in a row could not be used; check its gain, or choose "
        "another with --input. The finished takes are kept"
    )
