"""What every command shares: messages, progress, results and the common options."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from robustasr.errors import InputError, check_range

if TYPE_CHECKING:
    import torch
    from rich.progress import Progress

    from robustasr.data import Corpus, Utterance
    from robustasr.evaluation import Score, Summary
    from robustasr.recognizer import Recognizer

Item = TypeVar("Item")


def _print_table(rows: Sequence[Sequence[str]]) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*rows[0], box=None, pad_edge=False)
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    Console(width=10_000).print(table)


def _started_progress() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden, redirect = not console.is_terminal, sys.stdout.isatty()
    progress = Progress(console=console, transient=True, disable=hidden, redirect_stdout=redirect)
    progress.start()
    return progress


class Session:
    """One run of a command. Results go to standard output, and messages to standard error."""

    def __init__(self, args: Namespace) -> None:
        self.args, self._status = args, ""
        self.failures: list[str] = []
        self._progress: Progress | None = None

    def __enter__(self) -> Self:
        check_range("--seed", self.args.seed, 0, 2**31)
        # A file name or a label that the terminal cannot show must not end the run.
        if reconfigure := getattr(sys.stdout, "reconfigure", None):
            reconfigure(errors="backslashreplace")
        return self

    def __exit__(self, *_: object) -> None:
        self._clear_status()
        self.end_progress()

    def _clear_status(self) -> None:
        if self._status:
            self.status("")

    def end_progress(self) -> None:
        if self._progress and not self._progress.disable:
            self._progress.stop()
        self._progress = None

    def track(self, items: Sequence[Item], description: str) -> Iterator[Item]:
        """Go through the items under a progress bar."""
        if len(items) < 2:  # Importing the progress bar would often take longer than one item.
            yield from items
            return
        progress = self._progress = self._progress or _started_progress()
        task = progress.add_task(description.replace("[", r"\["), total=len(items))
        for item in items:
            yield item
            progress.advance(task)
        progress.remove_task(task)
        progress.refresh()

    def status(self, text: str) -> None:
        """Show a line on the terminal until the next one, or any other output, replaces it."""
        self.end_progress()
        print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
        self._status = text

    def say(self, message: str) -> None:
        self._clear_status()
        print(" ".join(message.splitlines()), file=sys.stderr, flush=True)

    def report(self, error: Exception) -> None:
        """Name a failure, which makes the exit status non-zero."""
        self.failures.append(str(error))
        self.say(f"error: {error}")

    @contextmanager
    def one_of_many(self, path: Path) -> Iterator[None]:
        """Report a file's failure by its name, and go on to the next."""
        try:
            yield
        except InputError as error:
            self.report(error if str(path) in str(error) else InputError(f"{path}: {error}"))

    def emit(self, record: Mapping[str, Any], text: str) -> None:
        """Print one result, as JSON if that was asked for."""
        self._clear_status()
        print(json.dumps(record) if self.args.json else text, flush=True)

    def emit_scores(
        self, scores: Sequence["Score"], corpus: "Corpus", summary: "Summary | None" = None
    ) -> None:
        """Print scores and their summary as tables, or the scores as JSON lines."""
        from robustasr.evaluation import tables

        self.end_progress()
        if self.args.json:
            for score in scores:
                self.emit(
                    {"corpus": corpus.name, "synthetic": corpus.synthetic} | score.record(), ""
                )
            for note in summary.notes if summary else ():
                self.say(note)
            return
        print(corpus.title, tables.caption(scores), *tables.simulations(scores), sep="\n")
        _print_table(tables.pivot(scores))
        print("\nThat refuses nothing. At each system's default threshold, as in use:")
        _print_table(tables.pivot([score.at_threshold for score in scores]))
        further = tables.detection_tables(scores)
        further += tables.summary_tables(summary) if summary else []
        for text, rows in further:
            print(f"\n{text}")
            _print_table(rows)
        for note in summary.notes if summary else ():
            print(f"\n{note}")

    @property
    def device(self) -> "torch.device":
        import torch

        try:
            torch.ones(1, device=self.args.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).split(". ")[0].splitlines()[0]
            raise InputError(f"--device {self.args.device} cannot be used: {cause}") from error
        return torch.device(self.args.device)

    def check_listener(self, recognizer: "Recognizer") -> None:
        """Refuse a model that cannot find words in running audio, and warn of one that is poor."""
        recognizer.spot([])
        knows_talk = recognizer.acoustic_model.refuses_talk
        if not (knows_talk or recognizer.config.connected or recognizer.grammar):
            self.say(
                f"{recognizer.system.name} has no model of other speech, and will take most talk "
                "for its words; train with --system commands."
            )

    def corpus(self, source: str, slots: Sequence[str] = ()) -> "Corpus":
        from robustasr.data import load_corpus

        return load_corpus(
            source, encoding=self.args.encoding, raw_rate=self.args.raw_rate, slots=slots
        )

    def recordings(self, sources: Sequence[Path]) -> list["Utterance"]:
        """List the recordings in files, folders and manifests."""
        from robustasr.data.corpus import list_recordings

        return list_recordings(sources, encoding=self.args.encoding, raw_rate=self.args.raw_rate)

    def audio_files(self, sources: Sequence[Path]) -> list[tuple[Path, Path]]:
        """List the audio files among `sources` and in their folders.

        Each comes with its path relative to the folder that was named, or with its bare name.
        """
        from robustasr.data.files import audio_files

        found = []
        for source in sources:
            if not source.is_dir():
                found.append((source, Path(source.name)))
            elif files := audio_files(source):
                found += [(file, file.relative_to(source)) for file in files]
            else:
                self.report(InputError(f"{source}: the folder holds no audio files"))
        return found
