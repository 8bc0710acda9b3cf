"""Write a model of wake words or sentences as an ONNX file, which runs without PyTorch."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError, counted


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, help="a model of the system `commands` or `whisper`")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="such as wake.onnx")
    arguments.add_threshold(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr.recognizer import Recognizer

    arguments.check_writable(args.out)
    recognizer = Recognizer.load(args.model)
    try:
        words = recognizer.export(args.out, threshold=arguments.threshold(args))
    except InputError as error:
        raise InputError(f"{args.model}: {error}") from error
    some = counted(len(words), "word")
    text = f"Exported {some}, and checked the file against the model; wrote {args.out}"
    session.emit({"model": str(args.model), "out": str(args.out), "words": words}, text)
