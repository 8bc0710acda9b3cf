"""Find the model's words, with their times, in audio of any length."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument("audio", type=Path, nargs="+", help="files or folders")
    arguments.add_threshold(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr.data import stream_audio
    from robustasr.recognizer import Recognizer

    threshold = arguments.threshold(args)
    recognizer = Recognizer.load(args.model, session.device)
    session.check_listener(recognizer)
    for path, _ in session.track(session.audio_files(args.audio), "Spotting"):
        with session.one_of_many(path):
            blocks = stream_audio(path, recognizer.sample_rate, raw_rate=args.raw_rate)
            words = recognizer.spot(blocks, threshold=threshold)
            columns = (f"{w.text} {w.start:.2f}-{w.end:.2f} ({w.confidence:.2f})" for w in words)
            record = {"file": str(path), "words": [*map(asdict, words)]}
            session.emit(record, "\t".join([str(path), *columns]))
