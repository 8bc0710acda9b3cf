"""The command line of `robustasr-runtime`."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from . import __version__, running
from .errors import InputError
from .printing import as_line, as_record
from .words import Word

if TYPE_CHECKING:
    from .exported import Spotter
    from .sentences import Listener


def make_parser() -> argparse.ArgumentParser:
    """Build the parser of the commands `listen` and `serve`."""
    parser = argparse.ArgumentParser(
        prog="robustasr-runtime", description="Exported wake words and sentences, without PyTorch."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    listen, serve = (
        commands.add_parser(name, help=run.__doc__, description=run.__doc__, allow_abbrev=False)
        for name, run in (("listen", _listen), ("serve", _serve))
    )
    either = listen.add_mutually_exclusive_group(required=True)
    either.add_argument("model", type=Path, nargs="?", help="a file of `robustasr export`")
    either.add_argument("--list-devices", action="store_true", help="list the microphones")
    running.add_input(listen)
    running.add_dialogue(listen)
    listen.add_argument(
        "--raw-rate", type=int, metavar="HZ", help="the sample rate of headerless 16-bit PCM"
    )
    listen.add_argument("--json", action="store_true", help="print one JSON object a line")
    serve.add_argument("models", type=Path, nargs="+", help="files of `robustasr export`")
    running.add_service(serve)
    for command, run in ((listen, _listen), (serve, _serve)):
        command.add_argument("--threshold", type=float, help="the least confidence, from 0 to 1")
        running.add_free_text(command)
        command.set_defaults(run=run)
    return parser


def _listen(args: argparse.Namespace) -> None:
    """Print the model's words as they are spoken into a microphone, or piped in."""
    from .microphone import described, microphones

    def show(words: list[Word]) -> None:
        for word in words:
            print(json.dumps(as_record(word)) if args.json else as_line(word), flush=True)

    if args.list_devices:
        print(*map(json.dumps if args.json else described, microphones()), sep="\n")
        return
    new_stream = _stream_factory(args)
    with running.open_input(args.input, args.raw_rate) as audio, running.stop_requests() as stop:
        stream = new_stream(audio.rate)
        if args.input != "-":
            _say(f"Listening to {audio.name}; Ctrl-C stops.")
        try:
            for samples in audio:
                show(stream.push(samples))
                if stop.is_set():
                    break
        finally:  # Print the pending words even if the device has failed.
            show(stream.flush())


def _stream_factory(args: argparse.Namespace) -> Callable[[int], "Spotter | Listener"]:
    """Open the model, and return a function that makes its stream for a given sample rate.

    The two steps are separate so that a bad file is refused before a microphone is opened.
    """
    from .exported import Exported, Spotter
    from .files import LISTENER, ExportedFile

    file = ExportedFile.read(args.model)
    if file.format != LISTENER:
        if args.after or args.events or args.free_text:
            raise InputError(
                f"{args.model}: holds wake words; --after, --events and --free-text need a file "
                "of sentences"
            )
        return partial(Spotter, Exported(file), threshold=args.threshold)
    from .sentences import ExportedSentences, Listener

    model = ExportedSentences(file)
    del file  # Free the file's copy of the weights before the wake word's file is read.
    options = {name: getattr(args, name) for name in ("threshold", "free_text", "events")}
    return partial(Listener, model, after=args.after and Exported.read(args.after), **options)


def _serve(args: argparse.Namespace) -> None:
    """Offer wake words and sentences over the Wyoming protocol, as Home Assistant uses it."""
    address = running.address_to_serve(args.uri)
    offers = [running.exported_offer(path, args.threshold, args.free_text) for path in args.models]
    running.serve(offers, args, address, _say)


def _say(message: str) -> None:
    """Print a message on standard error, as one line."""
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    The status is 0 for success, 1 for a failure, and 130 if Ctrl-C broke the command off. For wrong
    usage, the parser exits with status 2.
    """
    args = make_parser().parse_args(arguments)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            args.run(args)
    except BrokenPipeError:  # The program that reads the output, such as `head`, has exited.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        _say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
