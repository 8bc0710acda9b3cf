"""Adapt a model to a speaker and a noise from about ten words (E-CMN/PMC)."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError

_MOST_SECONDS = 600


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path)
    parser.add_argument(
        "--speech", type=Path, nargs="+", default=[], metavar="DIR", help="any words of the speaker"
    )
    parser.add_argument(
        "--noise", type=Path, metavar="FILE", help="at the level it will have in use"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL2", help="the file to write"
    )


def run(args: Namespace, session: Session) -> None:
    from robustasr.data import read_audio
    from robustasr.recognizer import Recognizer, adapt

    arguments.check_writable(args.out)
    recognizer = Recognizer.load(args.model, session.device)
    rate, speech, noise = recognizer.sample_rate, [], None
    for path, _ in session.track(session.audio_files(args.speech), "Reading"):
        with session.one_of_many(path):
            clip = read_audio(path, rate, raw_rate=args.raw_rate, max_seconds=_MOST_SECONDS)
            if not clip.any():
                raise InputError("holds only digital silence")
            speech.append(clip)
        if sum(map(len, speech)) > _MOST_SECONDS * rate:
            session.say(f"The first {_MOST_SECONDS} s of speech are enough; the rest is not used.")
            break
    if args.speech and not speech:
        raise InputError("none of the speech can be read")
    if args.noise:
        noise = read_audio(args.noise, rate, raw_rate=args.raw_rate, end=_MOST_SECONDS)
        if not noise.any():
            raise InputError(f"{args.noise}: holds only digital silence")
    adapt(recognizer, speech, noise).save(args.out)
    sources = [f"{len(speech)} recordings"] * bool(speech) + [str(args.noise)] * bool(args.noise)
    record = {
        "model": str(args.out),
        "recordings": len(speech),
        "noise": args.noise and str(args.noise),
    }
    session.emit(record, f"Adapted to {' and '.join(sources)}; wrote {args.out}")
