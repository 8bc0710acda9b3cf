"""Find where each word of a transcript lies in its recording."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session

_FORMATS = ("ctm", "textgrid", "audacity")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument("corpus", help="a corpus with transcripts, or one audio file with --text")
    parser.add_argument("--text", help="the words of the one audio file")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.add_argument(
        "--format", nargs="+", choices=_FORMATS, default=_FORMATS, help="default all"
    )


def run(args: Namespace, session: Session) -> None:
    import torch

    from robustasr.data import Utterance
    from robustasr.data.files import write_atomically
    from robustasr.data.labels import FORMATS
    from robustasr.recognizer import Recognizer

    arguments.check_writable(args.out, folder=True)
    recognizer = Recognizer.load(args.model, session.device)
    if args.text is not None:
        utterances = [Utterance(Path(args.corpus), args.text, raw_rate=args.raw_rate)]
    else:
        utterances = session.corpus(args.corpus).part("all")
    root = os.path.commonpath([os.path.abspath(item.path.parent) for item in utterances])
    taken: dict[Path, Path] = {}
    for item in session.track(utterances, "Aligning"):
        with session.one_of_many(item.path):
            audio = torch.cat(list(item.reading(warns=True).blocks(recognizer.sample_rate)))
            result, doubt = recognizer.checked_alignment(audio, item.text)
            words = [
                replace(
                    word,
                    start=round(word.start + item.start, 3),
                    end=round(word.end + item.start, 3),
                )
                for word in result.words
            ]
            name = os.path.splitext(os.path.relpath(item.path, root))[0]
            name += f"-{item.start:g}" * bool(item.start)
            end = item.start + len(audio) / recognizer.sample_rate
            for suffix, write in (FORMATS[form] for form in args.format):
                target = arguments.claim(taken, args.out / (name + suffix), item.path)
                write_atomically(
                    target, write(words, item.path.stem, end).encode("utf-8", "replace")
                )
            record = {"file": str(item.path), "text": item.text, "words": [*map(asdict, words)]}
            times = (f"{word.text} {word.start:.2f}-{word.end:.2f}" for word in words)
            session.emit(record | {"doubt": doubt}, "\t".join([str(item.path), *times]))
            if doubt:
                session.say(
                    f"warning: {item.path}{f' from {item.start:g} s' * bool(item.start)}: {doubt}"
                )
