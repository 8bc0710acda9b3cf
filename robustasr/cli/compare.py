"""Train several systems on a corpus, and test them on the same noisy speech."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from robustasr.cli import arguments
from robustasr.cli.session import Session


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="?", default="synthetic", help=arguments.CORPUS_HELP)
    parser.add_argument(
        "--systems",
        nargs="+",
        default=["lpcc", "osalpc", "mfcc", "robust"],
        metavar="NAME",
        help="names or YAML files; default lpcc osalpc mfcc robust",
    )
    arguments.add_conditions(parser)
    arguments.add_changes(parser, "frontend.order=16")
    parser.add_argument(
        "--validation", action="store_true", help="test on validation data, as tuning should"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="for CSV files and plots"
    )
    arguments.add_detection(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr.evaluation import compare, write_report
    from robustasr.recognizer import load_system

    systems = [load_system(name, arguments.changes(args)) for name in args.systems]
    arguments.check_writable(args.out, folder=True)
    corpus = session.corpus(args.corpus)
    if args.validation and corpus.val:
        corpus = corpus.for_validation()
    elif args.validation or not (corpus.test or corpus.val):
        corpus = corpus.split(args.seed)
        session.say(
            f"Made a seeded split of {corpus.name} (seed {args.seed}): "
            f"{len(corpus.train)} recordings to train on and {len(corpus.test)} to test."
        )
    scores = compare(
        systems,
        corpus,
        arguments.conditions(args),
        seed=args.seed,
        device=session.device,
        on_error=session.report,
        track=session.track,
        impostors=session.recordings(args.impostors),
        background=session.recordings(args.background),
    )
    session.emit_scores(scores, corpus)
    write_report(args.out, scores, corpus.title)
    session.say(f"Wrote CSV files and plots to {args.out}")
