"""`isaccd reproduce`: the seven result figures of the paper, as PNG and CSV."""

import argparse
import os
import sys
from pathlib import Path

from ..daemon.printable import printable
from ..model import InputError
from ..optimizer.paper.start import MAX_ITERATIONS
from ..optimizer.realtime import warm_up
from ..simulation.reproduce.averages import curves, measured
from ..simulation.reproduce.cases import Case, Job
from ..simulation.reproduce.figures import NUMBERS, paper_claims, paper_figures
from ..simulation.reproduce.journal import Journal
from ..simulation.reproduce.output import write_claims, write_figure
from ..simulation.reproduce.pool import run_all

# (full, quick)
_REALTIME_SCENES = (20, 4)
_SDP_SCENES = (4, 1)
_SDP_ITERATIONS = (MAX_ITERATIONS, 20)
_MAX_SCENES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("out/reproduce"), metavar="DIR", help="(default: %(default)s)")
    add("--quick", action="store_true", help="few scenes and SDP iterations: under a minute")
    add(
        "--method",
        choices=("realtime", "paper-lc"),
        default="realtime",
        help="for Figures 3 to 8; paper-lc takes hours (default: %(default)s)",
    )
    add("--figures", type=int, nargs="+", choices=NUMBERS, default=NUMBERS, metavar="N", help="of 2 to 8")
    add(
        "--scenes",
        type=int,
        metavar="N",
        help=f"per point (default: {_REALTIME_SCENES[0]} for realtime, {_SDP_SCENES[0]} for the SDP methods)",
    )
    add("--seed", type=int, default=0, metavar="N", help="of the first scene (default: %(default)s)")
    add("--jobs", type=int, default=len(os.sched_getaffinity(0)), metavar="N", help="(default: all cores)")


def _check(args: argparse.Namespace) -> None:
    for name, low, high in (("scenes", 1, _MAX_SCENES), ("seed", 0, 2**63), ("jobs", 1, 1024)):
        value = getattr(args, name)
        if value is not None and not low <= value <= high:
            raise InputError(f"--{name} is {value}, but must be from {low} to {high}")
    if args.out.exists() and not args.out.is_dir():
        raise InputError(f"--out {args.out} is not a folder")


def _jobs(case: Case, args: argparse.Namespace) -> list[Job]:
    realtime = case.method == "realtime"
    scenes = args.scenes or (_REALTIME_SCENES if realtime else _SDP_SCENES)[args.quick]
    iterations = MAX_ITERATIONS if realtime else _SDP_ITERATIONS[args.quick]
    return [Job(case, args.seed + scene, iterations) for scene in range(scenes)]


def main(args: argparse.Namespace) -> int:
    _check(args)
    figures = {number: each for number, each in paper_figures(args.method).items() if number in args.figures}
    wanted = {case: _jobs(case, args) for figure in figures.values() for case in figure.cases()}
    journal = Journal(args.out / "runs.jsonl")
    jobs = [job for each in wanted.values() for job in each]
    missing = [job for job in jobs if job not in journal.results]
    print(f"{len(jobs)} runs, {len(jobs) - len(missing)} of them done earlier", file=sys.stderr, flush=True)
    if missing:
        try:
            warm_up()  # compiled once here, the kernels are only loaded by each process
            run_all(missing, journal, min(args.jobs, len(missing)))
        except KeyboardInterrupt:
            print("interrupted: the same command goes on from here", file=sys.stderr)
            raise

    results = {case: [journal.results[job] for job in each] for case, each in wanted.items()}
    for number, figure in figures.items():
        write_figure(args.out / f"fig{number}-{figure.name}", figure, curves(figure, results))
    claims = [(claim, point) for claim in paper_claims(args.method) if (point := measured(claim, results))]
    print(write_claims(args.out / "claims.csv", claims))
    print(f"\nThe figures, as PNG and CSV, and this table are in {printable(str(args.out))}")
    return 0
