"""The runs of a comparison: kept on disk as they finish, and shared among processes."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple, TypeVar

from pydantic import TypeAdapter, ValidationError
from torch import distributed as dist

from robustasr._progress import Track
from robustasr.data.files import write_atomically
from robustasr.errors import InputError
from robustasr.evaluation import provenance
from robustasr.evaluation.contenders import Contender
from robustasr.evaluation.scores import Score

_LONGEST_WAIT = timedelta(days=7)
"""A process that has finished its runs waits this long for the others."""
_SCORES = TypeAdapter(list[Score])
"""Turns the scores of a run into JSON, and back."""
Value = TypeVar("Value")


class Run(NamedTuple):
    """One system, trained and tested with one seed."""

    contender: Contender
    seed: int
    is_first: bool
    """Whether this is the comparison's first seed, with which impostors are tested too."""


def is_first_process() -> bool:
    """Whether this is the one process that should print and write the results."""
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0


@contextmanager
def process_group() -> Iterator[None]:
    """Join the other processes that `torchrun` started, if there are any and no one has yet."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or dist.is_initialized():
        yield
        return
    dist.init_process_group("gloo", timeout=_LONGEST_WAIT)  # Only text is sent, so on any device.
    try:
        yield
        dist.barrier()  # If a process left with a bad status, torchrun would stop the others.
    finally:
        dist.destroy_process_group()


def finish(
    runs: Sequence[Run],
    work: Callable[[Run], list[Score]],
    record: provenance.Record,
    folder: Path | None,
    distributed: bool,
    track: Track,
) -> list[list[Score]]:
    """Get the scores of every run, from its stored file or else by doing the run.

    A run's file is named by a digest of all that decides its result. So no old result is used after
    a change to the code, the data or an option, while a comparison with a further seed or system
    reuses the runs that it shares with an earlier one.

    Args:
        runs: All the runs of the comparison.
        work: Trains and tests one run.
        record: What decides the results, from which the files are named.
        folder: Its subfolder "runs" keeps the finished runs. With None, nothing is read or kept.
        distributed: Whether to share the runs among the processes of `torch.distributed`.
        track: Shows progress.

    Returns:
        For each run, its score in each condition.
    """
    is_shared = distributed and dist.is_available() and dist.is_initialized()
    rank, processes = (dist.get_rank(), dist.get_world_size()) if is_shared else (0, 1)

    def name(run: Run) -> str:
        return provenance.run_digest(record, run.contender.name, run.seed, run.is_first)

    def from_all(own: Value) -> list[Value]:
        everyone = [own] * processes
        if is_shared:
            dist.all_gather_object(everyone, own)
        return everyone

    if is_shared and len(set(from_all(tuple(map(name, runs))))) > 1:
        raise InputError("the processes of this comparison differ in their code, data or options")
    paths = [folder and folder / "runs" / f"{name(run)}.json" for run in runs]
    stored = {n: scores for n, path in enumerate(paths) if path and (scores := _read(path))}
    # The processes may share no disk, so each tells the others what it has.
    done = {n: scores for part in from_all(stored) for n, scores in part.items()}
    own: dict[int, list[Score]] = {}
    for n in track([n for n in range(len(runs)) if n not in done][rank::processes], "Runs"):
        own[n] = work(runs[n])
        if path := paths[n]:
            write_atomically(path, _SCORES.dump_json(own[n]))
    done |= {n: scores for part in from_all(own) for n, scores in part.items()}
    return [done[n] for n in range(len(runs))]


def _read(path: Path) -> list[Score] | None:
    """The scores in a run's file. A run whose file is missing or damaged is simply done again."""
    try:
        return _SCORES.validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return None
