"""Train a recogniser on a corpus."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError

_FEW_RECORDINGS = 50
"""Of each word."""


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", help=arguments.CORPUS_HELP)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL", help="the file to write"
    )
    parser.add_argument(
        "--system",
        default="robust",
        help="robust (default), commands, neural, dhmm, mlhmm, schmm, dtw, ecmn, ecmn-pmc, "
        "a front-end such as mfcc, or a YAML file",
    )
    parser.add_argument(
        "--noise", nargs="+", default=[], help="recordings for `commands` or `neural` to train in"
    )
    arguments.add_changes(parser, "model.num_mixtures=2")
    arguments.add_recordings(parser, "--background", "of anything else, for `commands` to refuse")


def run(args: Namespace, session: Session) -> None:
    from robustasr.recognizer import load_system
    from robustasr.training import train

    system = load_system(args.system, arguments.changes(args))
    if args.noise and system.model.type != "neural" and system.embedding is None:
        raise InputError(
            f"{system.name} trains on clean speech; --noise is for the systems commands and neural"
        )
    arguments.check_writable(args.out)
    corpus = session.corpus(args.corpus)
    recognizer = train(
        corpus,
        system,
        seed=args.seed,
        device=session.device,
        noises=args.noise,
        on_error=session.report,
        track=session.track,
        background=session.recordings(args.background),
    )
    recognizer.save(args.out)
    others = [item.text for item in corpus.train if system.is_background(item.text)]
    count, words = len(corpus.train) - len(others) - session.failures, recognizer.words
    kind = "word strings" if recognizer.description.connected else "recordings"
    record = {"model": str(args.out), "system": system.name, "recordings": count, "words": words}
    text = f"Trained {system.name} on {count} {kind} of {len(words)} words; wrote {args.out}"
    if others:
        names = ", ".join(sorted(set(others)))
        text += f"\nThe {len(others)} recordings of {names} are background, and not a word."
    if held := len(corpus.test) + len(corpus.val):
        text += f"\nThe corpus holds {held} more recordings out for testing and validation."
    session.emit(record | {"synthetic": corpus.synthetic}, f"{corpus.title}\n{text}")
    few = count < _FEW_RECORDINGS * len(words) and not recognizer.description.connected
    if few and system.name == "robust":
        session.say(
            "With so few recordings, --system commands does much better on other voices, "
            "in rooms, and at refusing other speech."
        )
