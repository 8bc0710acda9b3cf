"""The command line. Its modules import torch only when a command runs, so help is instant."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from robustasr import __version__
from robustasr._kernels import library
from robustasr.cli import (
    adapt,
    align,
    compare,
    doctor,
    evaluate,
    export,
    features,
    listen,
    plot,
    recognize,
    record,
    serve,
    spot,
    train,
)
from robustasr.cli.arguments import add_imports, import_files, with_each_channel_flagged
from robustasr.cli.session import Session
from robustasr.errors import InputError

_COMMANDS = (
    record,
    train,
    recognize,
    spot,
    listen,
    export,
    serve,
    evaluate,
    compare,
    adapt,
    align,
    features,
    plot,
    doctor,
)
_SMALL = (recognize, spot, listen, align)
"""The commands that run on one thread. They take a little audio at a time, for which more threads
are no faster."""
_NAMES_OR_FILES = ("noise", "channel", "train_noise", "systems")
"""The arguments that may name a file, but are parsed as text because they may also name something
built in."""
_TABLES = ("results.csv", "confusions.csv", "hypotheses.csv", "summary.csv", "pairs.csv")
"""The files of a report whose names a user's manifest might have too, so that they are guarded
against overwriting."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        print(f"robustasr {__version__}\n{library.status()}")
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = argparse.ArgumentParser(prog="robustasr", description="Speech recognition in noise.")
    parser.add_argument(
        "--version",
        action=_Version,
        nargs=0,
        help="show the version, and whether the C kernels are in use",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        # Abbreviated flags would stop working whenever a similar flag was added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(run=module.run, small=module in _SMALL)
        common = command.add_argument_group("common options")
        common.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
        common.add_argument(
            "--seed", type=int, default=0, help="the seed of everything random (default 0)"
        )
        common.add_argument("--json", action="store_true", help="print one JSON object a line")
        common.add_argument(
            "--raw-rate", type=int, metavar="HZ", help="the sample rate of headerless 16-bit PCM"
        )
        common.add_argument(
            "--encoding", help="the encoding of text files that are not Unicode, such as cp1256"
        )
        add_imports(common)
    return parser


@contextmanager
def _inputs_guarded(args: argparse.Namespace) -> Iterator[None]:
    """Keep `--out` from replacing any file that another argument names, or that is read."""
    if (out := getattr(args, "out", None)) is None:
        yield
        return
    from robustasr.data.guard import guarding, note_inputs

    tables = _TABLES if args.run in (evaluate.run, compare.run) else ()
    with guarding([out, *(out / name for name in tables)]):
        note_inputs(
            Path(value)
            for name, given in vars(args).items()
            for value in (given if isinstance(given, list) else [given])
            if name != "out" and (isinstance(value, Path) or (value and name in _NAMES_OR_FILES))
        )
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 1 if it failed or left any file out, and 2 for wrong usage."""
    parser, arguments = make_parser(), sys.argv[1:] if arguments is None else arguments
    args, left_over = parser.parse_known_args(arguments)
    if left_over:
        args = parser.parse_args(with_each_channel_flagged(arguments))
    session = Session(args)
    try:
        with warnings.catch_warnings(), session:
            warnings.showwarning = lambda message, *_, **__: session.say(f"warning: {message}")
            from robustasr._runtime.samples import ClippingWarning
            from robustasr._threads import one_thread

            # The other commands read files, and have already warned of each clipped one by name.
            if args.run is not listen.run:
                warnings.simplefilter("ignore", ClippingWarning)

            with one_thread(args.small), _inputs_guarded(args):
                import_files(args)
                args.run(args, session)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        session.report(error)
    except KeyboardInterrupt:
        return 130
    return 1 if session.failures else 0
