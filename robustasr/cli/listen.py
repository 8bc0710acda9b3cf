"""Print the model's words as they are spoken into a microphone, or piped in."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from robustasr._runtime import running
from robustasr._runtime.printing import as_line, as_record
from robustasr.cli import arguments, audio_input
from robustasr.cli.session import Session

if TYPE_CHECKING:
    from robustasr.recognizer import Word


def configure(parser: ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("model", type=Path, nargs="?")
    either.add_argument("--list-devices", action="store_true", help="list the microphones")
    running.add_input(parser)
    running.add_dialogue(parser)
    arguments.add_threshold(parser)
    running.add_free_text(parser)
    arguments.add_language(parser)


def run(args: Namespace, session: Session) -> None:
    if args.list_devices:
        _list_devices(session)
        return
    threshold = arguments.threshold(args)
    recognizer = arguments.recognizer(args, session.device)
    wake = args.after and type(recognizer).load(args.after, session.device)
    # A model that cannot stream is refused before a microphone is opened.
    recognizer.stream(after=wake, free_text=args.free_text)
    session.check_listener(wake or recognizer)
    with audio_input.open_input(args, session) as audio, running.stop_requests() as stop:
        stream = recognizer.stream(
            audio.rate,
            threshold=threshold,
            after=wake,
            free_text=args.free_text,
            events=args.events,
        )
        if args.input != "-":
            session.say(f"Listening to {audio.name}; Ctrl-C stops.")
        try:
            for samples in audio_input.with_meter(audio, session):
                _print(stream.push(samples), session)
                if stop.is_set():
                    break
        finally:  # The last words are printed even if the device has gone.
            _print(stream.flush(), session)


def _print(words: list["Word"], session: Session) -> None:
    for word in words:
        session.emit(as_record(word), as_line(word))


def _list_devices(session: Session) -> None:
    from robustasr._runtime.microphone import described, microphones

    for device in microphones():
        session.emit(device, described(device))
