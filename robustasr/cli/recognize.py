"""Recognise the words in audio files."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from robustasr._runtime import printing, running
from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError, check_range

MAX_WORD_SECONDS = 120
"""The longest file, in seconds, that is taken for a single word."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument("audio", type=Path, nargs="+", help="files or folders")
    parser.add_argument(
        "--continuous",
        action="store_true",
        help="any number of words, at any length; implied for a model trained on word strings",
    )
    parser.add_argument("--insertion-penalty", type=float, help="raise it to get fewer words")
    parser.add_argument(
        "--n-best", type=int, default=1, metavar="N", help="list the N best results"
    )
    arguments.add_threshold(parser)
    running.add_free_text(parser)
    arguments.add_language(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr.data import read_audio, stream_audio
    from robustasr.data.audio import TooLongError
    from robustasr.recognizer.decoders import Task

    threshold = arguments.threshold(args)
    check_range("--insertion-penalty", args.insertion_penalty or 0, -1e6, 1e6)
    recognizer = arguments.recognizer(args, session.device)
    rate = recognizer.sample_rate
    continuous = args.continuous or recognizer.config.hears_strings
    check_range("--n-best", args.n_best, 1, 1000 if continuous else 100_000)

    # Made in advance, so that an unsuitable model gives one error and not one for each file.
    recognizer.decoder(Task.STRING if continuous else Task.WORD, args.free_text)

    for path, _ in session.track(session.audio_files(args.audio), "Recognising"):
        with session.one_of_many(path):
            if continuous:
                result = recognizer.transcribe(
                    stream_audio(path, rate, raw_rate=args.raw_rate),
                    n_best=args.n_best,
                    insertion_penalty=args.insertion_penalty,
                    threshold=threshold,
                    free_text=args.free_text,
                )
            else:
                try:
                    audio = read_audio(
                        path, rate, raw_rate=args.raw_rate, max_seconds=MAX_WORD_SECONDS
                    )
                except TooLongError as error:
                    raise InputError(f"{error}; use --continuous") from error
                (result,) = recognizer.recognize(audio, n_best=args.n_best, threshold=threshold)
            others = [f"{other.text} {other.probability:.3f}" for other in result.alternatives]
            columns = [str(path), result.text, *printing.meaning(result)]
            if args.n_best > 1:
                columns += others
            record = {"file": str(path), **asdict(result)}
            unused = ["tags", "reason"] if recognizer.grammar is None else []
            unused += [] if args.free_text else ["free_text"]
            for name in ["phones", *unused]:
                del record[name]
            session.emit(record, "\t".join(columns))
