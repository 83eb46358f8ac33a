"""`isaccd sweep`: rehearse a site over values of any keys, over methods and over seeds."""

import argparse
from functools import partial
from pathlib import Path

from ..daemon.printable import printable
from ..simulation.scenarios.sweep.output import write_all
from ..simulation.scenarios.sweep.runs import SweepJournal, row_of
from ..simulation.scenarios.sweep.sweep_file import read_sweep
from .batches import add_batch_arguments, journal_path, run_batch
from .terminal import say

EXAMPLES = """
isaccd sweep examples/sweep.toml --out out/sweep
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the sweep's TOML file")
    add_batch_arguments(parser, "out/sweep")


def main(args: argparse.Namespace) -> int:
    sweep = read_sweep(args.file)
    journal = SweepJournal(journal_path(args, "sweep.jsonl"))
    try:
        run_batch({run.digest: partial(row_of, run) for run in sweep.runs}, journal, args.jobs)
    finally:  # what was done before a failure or an interruption is worth having
        print("\n".join(printable(str(path)) for path in write_all(args.out, sweep, journal.results)))
    for method in dict.fromkeys(
        run.method for run in sweep.runs if journal.results[run.digest]["method_failures"]
    ):
        say(f"isaccd: warning: {method} failed in some searches; `isaccd rehearse --method` says why")
    return 0
