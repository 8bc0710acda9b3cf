"""Recognise the words in audio files."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError, check_range

MAX_WORD_SECONDS = 120


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument("audio", type=Path, nargs="+", help="files or folders")
    parser.add_argument(
        "--continuous",
        action="store_true",
        help="any number of words, at any length; implied for a model trained on word strings",
    )
    parser.add_argument("--phrases", type=Path, metavar="FILE", help="allow only these, one a line")
    parser.add_argument("--insertion-penalty", type=float, help="raise it to get fewer words")
    parser.add_argument("--n-best", type=int, default=1, metavar="N", help="list the N best words")
    arguments.add_threshold(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr.data import read_audio, stream_audio
    from robustasr.data.audio import TooLongError
    from robustasr.data.text import read_text
    from robustasr.recognizer import Recognizer

    check_range("--n-best", args.n_best, 1, 100_000)
    threshold = arguments.threshold(args)
    check_range("--insertion-penalty", args.insertion_penalty or 0, -1e6, 1e6)
    recognizer = Recognizer.load(args.model, session.device)
    rate, phrases = recognizer.sample_rate, None
    if args.phrases:
        phrases = [
            line for line in read_text(args.phrases, args.encoding).split("\n") if line.strip()
        ]
        try:
            recognizer.labels_of_phrases(phrases)
        except InputError as error:
            raise InputError(f"{args.phrases}: {error}") from error
    continuous = args.continuous or phrases or recognizer.description.connected
    if continuous and args.n_best > 1:
        raise InputError("--n-best lists isolated words; word strings have only the best")

    for path, _ in session.track(session.audio_files(args.audio), "Recognising"):
        with session.one_of_many(path):
            if continuous:
                result = recognizer.transcribe(
                    stream_audio(path, rate, raw_rate=args.raw_rate),
                    phrases=phrases,
                    insertion_penalty=args.insertion_penalty,
                    threshold=threshold,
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
            columns = [str(path), result.text, *(others if args.n_best > 1 else [])]
            session.emit({"file": str(path), **asdict(result)}, "\t".join(columns))
