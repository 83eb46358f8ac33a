"""`isaccd replay`: certify a recording again, or run its estimates under another config or method."""

import argparse
import json
import statistics
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..daemon.config import Config, load_config
from ..daemon.printable import printable
from ..daemon.recording.reader import Recording
from ..daemon.recording.replay import audit, rerun
from ..errors import InputError
from ..optimizer.methods import METHODS
from ..wording import counted
from .arguments import integer_within, number_within
from .recordings import add_recording_arguments
from .terminal import say

EXAMPLES = """
isaccd replay recordings                       # certify each covert plan again
isaccd replay recordings --config other.toml   # solve again, and compare
"""

_SAMPLES = 100
_PAPER_SAMPLES = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    other = parser.add_argument_group("to solve the recorded estimates again and compare")
    other.add_argument("--config", type=Path, metavar="F", help="in place of the recorded config")
    other.add_argument(
        "--method", metavar="NAME", help=f"in place of the config's: {', '.join(METHODS)} or a plug-in"
    )
    other.add_argument(
        "--budget-ms",
        type=number_within(1e-3, 1e9, "ms"),
        metavar="N",
        help="for each estimate, in place of the config's",
    )
    other.add_argument(
        "--samples",
        type=integer_within(0, sys.maxsize),
        metavar="N",
        help=f"how many estimates, evenly spread; 0 is all "
        f"(default: {_SAMPLES}, or {_PAPER_SAMPLES} for a paper method)",
    )


def main(args: argparse.Namespace) -> int:
    recording = Recording(args.recording, args.since, args.until)
    comparing = any(value is not None for value in (args.config, args.method, args.budget_ms, args.samples))
    status = (_compare if comparing else _certify)(recording, args)
    for problem in recording.warnings:
        say(f"isaccd: warning: {problem}")
    return status


def _certify(recording: Recording, args: argparse.Namespace) -> int:
    found = audit(recording)
    if not (
        found.estimates
        or found.holds
        or found.certified
        or found.failed
        or found.unchecked
        or found.summarised
    ):
        raise InputError(
            "\n".join([f"{recording.path}: has no estimate or plan to replay", *recording.damage])
        )
    if args.json:
        gaps = [asdict(gap) for gap in recording.gaps]
        missing = {"damage": recording.damage, "gaps": gaps, "open_end": recording.open_end}
        print(json.dumps(asdict(found) | missing))
    else:
        print(f"{counted(found.estimates, 'estimate')}, {counted(found.holds, 'hold')}")
        print(f"{counted(found.certified, 'covert plan')} certified again, {found.failed} failed")
        if found.unchecked:
            print(f"{found.unchecked} could not be checked: their estimate or config was not recorded")
        if found.summarised:
            print(f"{found.summarised} could not be checked: they are kept only in summaries")
        if found.least_dep_margin is not None:
            print(f"least DEP margin {found.least_dep_margin:+.5f}")
        if (measured := found.least_measured_dep_margin) is not None:
            violations = counted(found.misses, "violation")
            print(f"on the next measurement: least DEP margin {measured:+.5f}, {violations}")
        for failure in found.failures:
            print(printable(failure))
    return 3 if found.failed else 0


def _compare(recording: Recording, args: argparse.Namespace) -> int:
    other = args.config and load_config(args.config)
    slow = (other or Config()).method(args.method).slow
    samples = args.samples if args.samples is not None else _PAPER_SAMPLES if slow else _SAMPLES
    rows = []
    for row in rerun(recording, other, samples, args.method, args.budget_ms):
        rows.append(row)
        if not args.json:
            before = _outcome(row["recorded_covert"], row["recorded_sinr_db"])
            after = _outcome(row["covert"], row["sinr_db"])
            print(f"{row['time']}  recorded {before}  now {after}  {row['reason']}".rstrip(), flush=True)
    if not rows:
        raise InputError(f"{recording.path}: has no whole estimate to replay")
    summary = _summary(rows)
    if args.json:
        print(json.dumps(summary | {"rows": rows}))
        return 0
    print(
        f"{counted(len(rows), 'estimate')}: {summary['recorded_covert']} covert then, {summary['covert']} now"
    )
    if (gain := summary["median_gain_db"]) is not None:
        print(f"worst sensing SINR where both are: {gain:+.2f} dB in the median")
    return 0


def _outcome(covert: bool | None, sinr_db: float | None) -> str:
    words = "no plan" if covert is None else "covert" if covert else "hold"
    return f"{words if sinr_db is None else f'{sinr_db:.2f} dB':>9}"


def _summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    pairs = ((row["sinr_db"], row["recorded_sinr_db"]) for row in rows)
    gains = [now - then for now, then in pairs if now is not None and then is not None]
    return {
        "estimates": len(rows),
        "recorded_covert": sum(bool(row["recorded_covert"]) for row in rows),
        "covert": sum(row["covert"] for row in rows),
        "median_gain_db": statistics.median(gains) if gains else None,
    }
