"""Find where each word of a transcript lies in its recording."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from robustasr.cli import arguments
from robustasr.cli.session import Session

if TYPE_CHECKING:
    from torch import Tensor

    from robustasr.recognizer import Word

_FORMATS = ("ctm", "textgrid", "audacity")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument("corpus", help="a corpus with transcripts, or one audio file")
    one = parser.add_mutually_exclusive_group()
    one.add_argument("--text", help="the words of the one audio file")
    one.add_argument("--text-file", type=Path, metavar="FILE", help="the same, from a file")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.add_argument(
        "--format", nargs="+", choices=_FORMATS, default=_FORMATS, help="default all"
    )
    arguments.add_lexicon(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr._runtime.language.spelling import Spellings
    from robustasr.data import Utterance
    from robustasr.data.audio import MAX_SECONDS
    from robustasr.data.files import check_replaceable, write_atomically
    from robustasr.data.guard import note_inputs
    from robustasr.data.labels import FORMATS, Format
    from robustasr.data.text import read_text
    from robustasr.language import Lexicon
    from robustasr.recognizer import Recognizer

    arguments.check_writable(args.out, folder=True)
    recognizer = Recognizer.load(args.model, session.device)
    text = read_text(args.text_file, args.encoding) if args.text_file else args.text
    if text is not None:
        utterances = [Utterance(Path(args.corpus), " ".join(text.split()), raw_rate=args.raw_rate)]
        note_inputs([utterances[0].path])
    else:
        utterances = session.corpus(args.corpus).part("all")
    lexicon = Lexicon.read(args.lexicon, args.encoding) if args.lexicon else None
    known = Spellings([*recognizer.words, *(lexicon or ())])
    texts = (known.without_hyphens(item.text) for item in utterances)
    config = recognizer.acoustic_model.with_words(recognizer.config, texts, lexicon, strict=False)
    if config is not recognizer.config:
        recognizer = recognizer.rebuilt(config)
    root = os.path.commonpath([os.path.abspath(item.path.parent) for item in utterances])

    def outputs(item: Utterance) -> Iterator[tuple[Path, Format, Callable[[Path], bool]]]:
        name = os.path.splitext(os.path.relpath(item.path, root))[0]
        if item.start:
            name += f"-{item.start:g}"
        for form in (FORMATS[each] for each in args.format):
            yield args.out / (name + form.suffix), form, partial(form.wrote, name=item.path.stem)

    for item in utterances:
        for target, _, is_earlier in outputs(item):
            check_replaceable(target, is_earlier)
    taken: dict[Path, Path] = {}
    for item in session.track(utterances, "Aligning"):
        with session.one_of_many(item.path):
            reading, sizes = replace(item.reading(warns=True), max_seconds=MAX_SECONDS), list[int]()
            blocks = _counted(reading.blocks(recognizer.sample_rate), sizes)
            result, doubt = recognizer.checked_alignment(blocks, item.text)
            words, phones = (_later(parts, item.start) for parts in (result.words, result.phones))
            end = item.start + sum(sizes) / recognizer.sample_rate
            for target, form, is_earlier in outputs(item):
                labels = form.write(words, item.path.stem, end, phones).encode("utf-8", "replace")
                write_atomically(arguments.claim(taken, target, item.path), labels, is_earlier)
            record = {"file": str(item.path), "text": item.text, "words": [*map(asdict, words)]}
            record |= {"phones": [*map(asdict, phones)]} if phones else {}
            times = (f"{word.text} {word.start:.2f}-{word.end:.2f}" for word in words)
            session.emit(record | {"doubt": doubt}, "\t".join([str(item.path), *times]))
            if doubt:
                when = f" from {item.start:g} s" if item.start else ""
                session.say(f"warning: {item.path}{when}: {doubt}")


def _counted(blocks: Iterable["Tensor"], sizes: list[int]) -> Iterator["Tensor"]:
    for block in blocks:
        sizes.append(len(block))
        yield block


def _later(words: list["Word"], seconds: float) -> list["Word"]:
    return [
        replace(word, start=round(word.start + seconds, 3), end=round(word.end + seconds, 3))
        for word in words
    ]
