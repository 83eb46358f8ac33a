"""`isaccd reproduce`: the seven result figures of the paper, as PNG and CSV."""

import argparse
from functools import partial

from ..daemon.printable import printable
from ..optimizer.paper.start import MAX_ITERATIONS
from ..simulation.scenarios.reproduce.averages import curves, measured
from ..simulation.scenarios.reproduce.cases import Case, Job, run_job
from ..simulation.scenarios.reproduce.figures import NUMBERS, paper_claims, paper_figures
from ..simulation.scenarios.reproduce.journal import ReproductionJournal
from ..simulation.scenarios.reproduce.output import write_claims, write_figure
from .arguments import integer_within
from .batches import add_batch_arguments, journal_path, run_batch

EXAMPLES = """
isaccd reproduce --quick
isaccd reproduce --method paper-lc --figures 3 4 --out out/sdp
"""

# Each is indexed by `--quick`: (without it, with it).
_REALTIME_SCENES = (20, 4)
_SDP_SCENES = (4, 1)
_SDP_ITERATIONS = (MAX_ITERATIONS, 20)
_MAX_SCENES = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_batch_arguments(parser, "out/reproduce")
    add("--quick", action="store_true", help="few scenes and SDP iterations: under a minute")
    add(
        "--method",
        choices=("realtime", "paper-lc"),
        default="realtime",
        help="for Figures 3 to 8; paper-lc takes hours (default: %(default)s)",
    )
    add(
        "--figures",
        type=int,
        nargs="+",
        choices=NUMBERS,
        default=NUMBERS,
        metavar="N",
        help="which to draw, of 2 to 8 (default: all)",
    )
    add(
        "--scenes",
        type=integer_within(1, _MAX_SCENES),
        metavar="N",
        help=f"per point (default: {_REALTIME_SCENES[0]} for realtime, {_SDP_SCENES[0]} for the SDP methods)",
    )
    add(
        "--seed",
        type=integer_within(0, 2**63),
        default=0,
        metavar="N",
        help="of the first scene (default: %(default)s)",
    )


def _jobs(case: Case, args: argparse.Namespace) -> list[Job]:
    realtime = case.method == "realtime"
    scenes = args.scenes or (_REALTIME_SCENES if realtime else _SDP_SCENES)[args.quick]
    iterations = MAX_ITERATIONS if realtime else _SDP_ITERATIONS[args.quick]
    return [Job(case, args.seed + scene, iterations) for scene in range(scenes)]


def main(args: argparse.Namespace) -> int:
    figures = {number: each for number, each in paper_figures(args.method).items() if number in args.figures}
    wanted = {case: _jobs(case, args) for figure in figures.values() for case in figure.cases()}
    journal = ReproductionJournal(journal_path(args, "runs.jsonl"))
    jobs = [job for each in wanted.values() for job in each]
    # SDP runs are the long ones, and must not be left for one core to finish.
    jobs.sort(key=lambda job: job.case.method == "realtime")
    run_batch({job: partial(run_job, job) for job in jobs}, journal, args.jobs)

    results = {case: [journal.results[job] for job in each] for case, each in wanted.items()}
    for number, figure in figures.items():
        write_figure(args.out / f"fig{number}-{figure.name}", figure, curves(figure, results))
    claims = [(claim, point) for claim in paper_claims(args.method) if (point := measured(claim, results))]
    print(write_claims(args.out / "claims.csv", claims))
    print(f"\nThe figures, as PNG and CSV, and this table are in {printable(str(args.out))}")
    return 0
