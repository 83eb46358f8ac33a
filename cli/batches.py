"""What `reproduce` and `sweep` share: a folder, a journal in it, and runs on all cores."""

import argparse
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from ..errors import InputError, RunError
from ..simulation.scenarios.batch.journal import BaseJournal, J, R
from ..simulation.scenarios.batch.pool import run_all
from ..wording import counted
from .arguments import integer_within
from .terminal import say

_MAX_JOBS = 1024


def add_batch_arguments(parser: argparse.ArgumentParser, default_out: str) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(default_out),
        metavar="DIR",
        help="gets the figures, and lets a run resume (default: %(default)s)",
    )
    parser.add_argument(
        "--jobs",
        type=integer_within(1, _MAX_JOBS),
        default=len(os.sched_getaffinity(0)),
        metavar="N",
        help="processes to run at once (default: one for each core)",
    )


def journal_path(args: argparse.Namespace, name: str) -> Path:
    if args.out.exists() and not args.out.is_dir():
        raise InputError(f"--out {args.out} is not a folder")
    return args.out / name


def run_batch(work: Mapping[J, Callable[[], R]], journal: BaseJournal[J, R], processes: int) -> None:
    """Raises a RunError if any run failed, once all the others are in the journal."""
    say(f"{counted(len(work), 'run')}, {sum(job in journal.results for job in work)} of them done earlier")
    try:
        failures = run_all(work, journal, processes)
    except KeyboardInterrupt:
        say("interrupted: the same command goes on from here")
        raise
    if failures:
        raise RunError(
            f"{counted(len(failures), 'run')} failed, the first: {next(iter(failures.values()))}. "
            "Run again to go on, with fewer --jobs if memory ran out"
        )
