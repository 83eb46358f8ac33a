"""`isaccd solve`: a cold solve for each estimate file."""

import os
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..daemon.config import Config, load_config
from ..daemon.config.advice import empty_warning, pooling_warning
from ..daemon.config.estimates import load_estimate
from ..daemon.loop.safety import too_few_wardens
from ..daemon.printable import printable
from ..drivers.plan_files import WRITERS, write_plan
from ..model import Band, InputError, RunError, Stack
from ..optimizer import methods
from ..optimizer.solution import Solution
from . import add_config_argument
from .arguments import positive
from .terminal import say

EXAMPLES = """
isaccd solve examples/estimate.json --out out/
isaccd solve measurement.mat --out out/ --config examples/measured.toml
isaccd solve scenes/*.mat --out out/ --method paper-lc --format mat
"""

# Exit statuses: bad input, a failure at run time, a hold, a covert plan.
_GRAVEST_FIRST = (2, 1, 3, 0)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="estimates: .npz, .mat or JSON")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="gets one plan per file")
    add_config_argument(parser)
    parser.add_argument(
        "--method",
        metavar="NAME",
        help=f"that searches for the pattern: {', '.join(methods.METHODS)} or a plug-in "
        "(default: the config's)",
    )
    parser.add_argument(
        "--budget-ms",
        type=positive,
        metavar="N",
        help="per file; default: the config's budget_ms, or its search_budget_s for a paper method",
    )
    parser.add_argument("--format", choices=WRITERS, default="npz", help="of the plans (default: npz)")


def main(args: Namespace) -> int:
    config = load_config(args.config)
    if empty := empty_warning(config):
        _warn(empty)
    stack = config.stack()
    if config.measured and args.method not in (None, methods.REALTIME):
        raise InputError(
            f"--method {args.method} searches for a pattern, but a measurement holds for its own only"
        )
    method = config.method(methods.REALTIME if config.measured else args.method, args.budget_ms)
    if pooling := pooling_warning(config, method.name):
        _warn(pooling)
    if args.out.exists() and not args.out.is_dir():
        raise InputError(f"--out {args.out} is a file, expected a folder")
    inputs = filter(None, [*args.files, args.config, config.surface.calibration])
    taken = {_identity(path): f"the input {path}" for path in inputs}
    statuses = set()
    for path in dict.fromkeys(args.files):
        target = args.out / f"{path.stem}.{args.format}"
        try:
            if owner := taken.get(_identity(target)):
                raise InputError(f"{path}: its plan would overwrite {owner}; rename it or use another --out")
            solution = _solve(path, config, stack, method)
            details = {"solve_ms": solution.solve_ms, "method": method.name, "stop": solution.stop.value}
            write_plan(target, solution.plan, **details)
        except (InputError, RunError) as error:
            say(f"isaccd: {error}")
            statuses.add(2 if isinstance(error, InputError) else 1)
            continue
        taken[_identity(target)] = f"{target}, just written for {path}"
        print(printable(f"{path} -> {target}: {_verdict(solution)}"), flush=True)
        statuses.add(0 if solution.plan.covert else 3)
    return min(statuses, key=_GRAVEST_FIRST.index)


def _identity(path: Path) -> tuple[int, int] | str:
    """The same for two names of one file, be they links or differ in case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _solve(path: Path, config: Config, stack: Stack, method: methods.Method) -> Solution:
    estimate = load_estimate(path, config, stack=stack, warn=_warn)
    service = config.make_service()
    try:
        service.min_rates(estimate.users)  # refuses a list of rates for another number of users
        if not method.slow:
            _compile()
        if isinstance(estimate, Band):
            solution = methods.solve_measured(estimate, stack, service)
        else:
            solution = methods.solve(estimate, stack, service, method.name, method.budget_ms)
    except (InputError, RunError) as error:
        raise type(error)(f"{path}: {error}") from error
    if too_few := too_few_wardens(estimate.wardens, config.wardens_needed):
        return replace(solution, plan=solution.plan.held(too_few.detail))
    return solution


def _warn(text: str) -> None:
    say(f"isaccd: warning: {text}")


@cache
def _compile() -> None:
    """Load the kernels, and explain the wait if they have to be compiled."""
    from ..optimizer.realtime import warm_up

    warm_up(lambda: say("isaccd: compiling the solver, which only the first run does"))


def _verdict(solution: Solution) -> str:
    plan, effort = solution.plan, f"{solution.solve_ms:.0f} ms, {solution.stop.value}"
    if not plan.covert:
        return f"hold ({effort}): {plan.reason}"
    certificate, parts = plan.certificate, [f"covert ({effort})"]
    if plan.estimate.wardens:
        parts += [f"sensing SINR {certificate.worst_sinr_db:.2f} dB"]
        parts += ["DEP margins " + " ".join(f"{margin:+.4f}" for margin in certificate.dep_margin)]
    if plan.estimate.users:
        parts += [f"lowest rate {certificate.rate.min():.3f} bit/s/Hz"]
    if isinstance(plan.estimate, Band):
        parts += ["if nobody moves"]
    return ", ".join(parts) + (f"; {plan.shortfall}" if plan.shortfall else "")
