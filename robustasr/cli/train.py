"""Train a recogniser on a corpus."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import InputError


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", help=arguments.CORPUS_HELP)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL", help="the file to write"
    )
    parser.add_argument(
        "--system",
        default="robust",
        help="robust (default), neural, dhmm, mlhmm, schmm, dtw, ecmn, ecmn-pmc, "
        "a front-end such as mfcc, or a YAML file",
    )
    parser.add_argument(
        "--noise", nargs="+", default=[], help="recordings for `neural` to train in"
    )
    arguments.add_changes(parser, "model.num_mixtures=2")


def run(args: Namespace, session: Session) -> None:
    from robustasr.recognizer import load_system
    from robustasr.training import train

    system = load_system(args.system, arguments.changes(args))
    if args.noise and system.model.type != "neural":
        raise InputError(f"{system.name} trains on clean speech; --noise is for the system neural")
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
    )
    recognizer.save(args.out)
    count, words = len(corpus.train) - session.failures, recognizer.words
    kind = "word strings" if recognizer.description.connected else "recordings"
    record = {"model": str(args.out), "system": system.name, "recordings": count, "words": words}
    text = f"Trained {system.name} on {count} {kind} of {len(words)} words; wrote {args.out}"
    if held := len(corpus.test) + len(corpus.val):
        text += f"\nThe corpus holds {held} more recordings out for testing and validation."
    session.emit(record | {"synthetic": corpus.synthetic}, f"{corpus.title}\n{text}")
