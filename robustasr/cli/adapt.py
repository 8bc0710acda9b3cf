"""Adapt a model to a speaker and a noise from about ten words (E-CMN/PMC and MLLR)."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError, counted

_MOST_SECONDS = 600
"""About how many seconds of speech, and of noise, `adapt` uses. Raising it takes more memory."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    one = parser.add_mutually_exclusive_group()
    one.add_argument(
        "--speech", type=Path, nargs="+", default=[], metavar="DIR", help="words of the speaker"
    )
    one.add_argument(
        "--transcribed", metavar="CORPUS", help="the same with texts, in any corpus layout"
    )
    parser.add_argument(
        "--noise", type=Path, metavar="FILE", help="at the level it will have in use"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL2", help="the file to write"
    )
    parser.add_argument(
        "--mllr",
        action=BooleanOptionalAction,
        help="move the model to the voice; the default with texts, and for robust and phones",
    )


def run(args: Namespace, session: Session) -> None:
    import torch

    from robustasr.data import Utterance, read_audio
    from robustasr.recognizer import Recognizer, adapt
    from robustasr.recognizer.adapting import check_length

    arguments.check_writable(args.out)
    recognizer = Recognizer.load(args.model, session.device)
    rate, speech, texts, noise = recognizer.sample_rate, [], [], None
    if args.transcribed:
        items = session.corpus(args.transcribed).part("all")
    else:
        files = session.audio_files(args.speech)
        items = [Utterance(path, "", raw_rate=args.raw_rate) for path, _ in files]
    for item in session.track(items, "Reading"):
        with session.one_of_many(item.path):
            clip = torch.cat(list(item.reading(warns=True).blocks(rate)))
            if not clip.any():
                raise InputError("holds only digital silence")
            if args.transcribed:
                check_length(clip, rate)
                if doubt := recognizer.checked_alignment(clip, item.text)[1]:
                    session.say(f"warning: {item.path}: {doubt}")
            speech.append(clip)
            texts.append(item.text)
        if sum(map(len, speech)) > _MOST_SECONDS * rate:
            session.say(f"The first {_MOST_SECONDS} s of speech are enough; the rest is not used.")
            break
    if (args.speech or args.transcribed) and not speech:
        steps = "read and aligned" if args.transcribed else "read"
        raise InputError(f"none of the speech can be {steps}")
    if args.noise:
        noise = read_audio(args.noise, rate, raw_rate=args.raw_rate, end=_MOST_SECONDS)
        if not noise.any():
            raise InputError(f"{args.noise}: holds only digital silence")
    adapt(
        recognizer, speech, noise, texts=texts if args.transcribed else None, mllr=args.mllr
    ).save(args.out)
    sources = [counted(len(speech), "recording")] if speech else []
    if args.noise:
        sources.append(str(args.noise))
    record = {
        "model": str(args.out),
        "recordings": len(speech),
        "noise": args.noise and str(args.noise),
    }
    session.emit(record, f"Adapted to {' and '.join(sources)}; wrote {args.out}")
