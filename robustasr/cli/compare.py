"""Train several systems on a corpus, and test them on the same noisy speech."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from robustasr.cli import arguments
from robustasr.cli.session import Session
from robustasr.errors import counted, listed

if TYPE_CHECKING:
    from robustasr.data import Corpus
    from robustasr.recognizer import System


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("corpus", nargs="?", default="synthetic", help=arguments.CORPUS_HELP)
    parser.add_argument(
        "--systems",
        nargs="+",
        default=["lpcc", "osalpc", "mfcc", "robust"],
        metavar="NAME",
        help="names, YAML files or model files; default lpcc osalpc mfcc robust",
    )
    parser.add_argument(
        "--seeds",
        type=int,
        default=1,
        metavar="N",
        help="run N seeds, from --seed upwards; use 3 or more for a result to cite",
    )
    arguments.add_conditions(parser)
    arguments.add_training_noises(parser, "--train-noise", "--train-snr")
    arguments.add_changes(parser, "frontend.order=16")
    parser.add_argument(
        "--validation", action="store_true", help="test on validation data, as tuning should"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="a folder for tables, CSV files and plots, from which a comparison also resumes",
    )
    arguments.add_detection(parser)


def run(args: Namespace, session: Session) -> None:
    from robustasr._progress import untracked
    from robustasr.evaluation import compare, summarize
    from robustasr.evaluation.runs import is_first_process, process_group

    systems, conditions = _systems(args, session), arguments.conditions(args)
    arguments.check_writable(args.out, folder=True)
    corpus = _corpus(args, session, trains=not all(isinstance(each, str) for each in systems))
    if args.device == "cuda" and "LOCAL_RANK" in os.environ:  # A GPU for each of torchrun's ranks.
        args.device = f"cuda:{os.environ['LOCAL_RANK']}"
    with process_group():
        scores = compare(
            systems,
            corpus,
            conditions,
            seed=args.seed,
            device=session.device,
            on_error=session.report,
            track=session.track if is_first_process() else untracked,
            impostors=session.recordings(args.impostors),
            background=session.recordings(args.background),
            seeds=args.seeds,
            train_noises=args.train_noise,
            train_snrs=args.train_snr,
            out=args.out,
            distributed=True,
        )
        if is_first_process():
            session.emit_scores(scores, corpus, summarize(scores))
            session.say(f"Wrote tables, CSV files and plots to {args.out}")


def _systems(args: Namespace, session: Session) -> list["System | str"]:
    """Load each system with the changes of --set. A model file stays a name."""
    from robustasr.evaluation.contenders import is_model_file
    from robustasr.recognizer import load_system

    changes, files = arguments.changes(args), [*filter(is_model_file, args.systems)]
    if changes and files:
        session.say(f"warning: --set changes nothing in the model files {listed(files)}")
    return [name if name in files else load_system(name, changes) for name in args.systems]


def _corpus(args: Namespace, session: Session, trains: bool) -> "Corpus":
    """The corpus, with the part to test on as its test part."""
    corpus = session.corpus(args.corpus)
    if args.validation and corpus.val:
        return corpus.for_validation()
    if args.validation or (trains and not (corpus.test or corpus.val)):
        corpus = corpus.split(args.seed)
        session.say(
            f"Made a seeded split of {corpus.name} (seed {args.seed}): "
            f"{counted(len(corpus.train), 'recording')} to train on and {len(corpus.test)} to test."
        )
    elif not (corpus.test or corpus.val):
        session.say(f"{corpus.name} has no split, so all of it is tested.")
    return corpus
