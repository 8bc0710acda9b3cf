"""Print the model's words as they are spoken into a microphone, or piped in."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from robustasr.cli import arguments, hearing
from robustasr.cli.session import Session

if TYPE_CHECKING:
    from robustasr.language import Grammar
    from robustasr.recognizer import Word


def configure(parser: ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("model", type=Path, nargs="?")
    either.add_argument("--list-devices", action="store_true", help="list the microphones")
    hearing.add_input(parser)
    arguments.add_threshold(parser)
    arguments.add_language(parser)


def run(args: Namespace, session: Session) -> None:
    if args.list_devices:
        _list_devices(session)
        return
    threshold = arguments.threshold(args)
    recognizer = arguments.recognizer(args, session.device)
    session.check_listener(recognizer)
    with hearing.open_input(args, session) as audio, hearing.stop_requests() as stop:
        stream = recognizer.stream(audio.rate, threshold=threshold)
        if args.input != "-":
            session.say(f"Listening to {audio.name}; Ctrl-C stops.")
        try:
            for samples in hearing.with_meter(audio, session):
                _print(stream.push(samples), recognizer.grammar, session)
                if stop.is_set():
                    break
        finally:  # Even if the device has gone, its last words were said.
            _print(stream.flush(), recognizer.grammar, session)


def _print(words: list["Word"], grammar: "Grammar | None", session: Session) -> None:
    for word in words:
        record = asdict(word)
        line = f"{word.text}\t{word.start:.2f}\t{word.end:.2f}\t{word.confidence:.2f}"
        if grammar is not None:
            record["tags"] = grammar.tags(word.text)
        session.emit(record, "\t".join([line, *arguments.tag_column(record.get("tags", []))]))


def _list_devices(session: Session) -> None:
    from robustasr.data.microphone import microphones

    for device in microphones():
        line = "{number}\t{name}\t{sample_rate} Hz".format(**device)
        session.emit(device, line + "\tdefault" * device["default"])
