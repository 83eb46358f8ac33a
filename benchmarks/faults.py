"""A seeded campaign of faults against the real daemon, judged from the simulator's truth.

    python benchmarks/faults.py [--faults 1000] [--seed 0] [--singly] [--benches measured measured]

Faults strike two at a time. Benches run side by side, each in a process of its own: by default one with
native 5×5 layers, one with a native and two Open Source RIS layers of 16×16 atoms, and one whose radio
sends measured channels. The seed fixes the faults, but not their timing. Every outcome goes
to out/faults.json, with the daemon's log.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from isaccd.simulation.scenarios.drills import campaign
from isaccd.simulation.scenarios.drills.show import summary
from isaccd.simulation.scenarios.drills.stand import STACKS

# The larger stack's searches and handovers take longer, so it gets fewer faults.
SHARES = {"native": 3, "mixed": 2, "measured": 3}


def run_bench(drills: list[campaign.Drill], stack: str, seed: int) -> list[campaign.DrillOutcome]:
    outcomes = []
    for outcome in campaign.run(drills, stack, seed):
        outcomes.append(outcome)
        for problem in outcome.failures + outcome.delays:
            print(f"{stack}: {outcome.name}: {problem}", flush=True)
        if len(outcomes) % 50 == 0:
            print(f"{stack} bench {seed}: {len(outcomes)} of {len(drills)}", file=sys.stderr, flush=True)
    return outcomes


def table(outcomes: list[campaign.DrillOutcome]) -> list[str]:
    lines = [f"{'fault':<28}{'count':>6}{'recovery ms: median':>21}{'worst':>7}{'hold ms: worst':>16}"]
    for name in campaign.FAULTS:
        if group := [outcome for outcome in outcomes if name in (outcome.fault, outcome.second)]:
            times_ms = [outcome.recovery_s * 1e3 for outcome in group]
            hold_ms = max(outcome.findings.exposure_s for outcome in group) * 1e3
            figures = f"{len(group):>6}{statistics.median(times_ms):>21.0f}{max(times_ms):>7.0f}"
            lines.append(f"{name:<28}{figures}" + (f"{hold_ms:>16.0f}" if hold_ms else ""))
    return lines


def record(outcome: campaign.DrillOutcome, stack: str) -> dict:
    problems = outcome.failures + outcome.delays
    fields = {"stack": stack, "fault": outcome.fault, "moment": outcome.moment, "problems": problems}
    fields |= {"second": outcome.second, "remark": outcome.remark}
    return fields | {"recovery_s": outcome.recovery_s, **outcome.findings._asdict(), "log": outcome.log}


def main() -> int:
    parser = argparse.ArgumentParser(description="A seeded campaign of faults against the real daemon.")
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--singly", action="store_true", help="one fault at a time")
    parser.add_argument("--benches", nargs="+", choices=STACKS, default=["native", "mixed", "measured"])
    parser.add_argument("--out", type=Path, default=Path("out/faults.json"))
    args = parser.parse_args()
    if args.faults < 1:
        parser.error("--faults must be at least 1")
    drills, started = campaign.schedule(args.seed, args.faults), time.monotonic()
    if not args.singly:
        drills = campaign.paired(drills[: (args.faults + 1) // 2], args.seed)
    turns = [bench for bench, stack in enumerate(args.benches) for _ in range(SHARES[stack])]
    benches = range(len(args.benches))
    shares = [[one for at, one in enumerate(drills) if turns[at % len(turns)] == bench] for bench in benches]
    with ProcessPoolExecutor(len(benches)) as pool:
        results = list(pool.map(run_bench, shares, args.benches, [100 * args.seed + one for one in benches]))
    records = [
        record(one, stack) for stack, group in zip(args.benches, results, strict=True) for one in group
    ]
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps({"v": 1, "seed": args.seed, "outcomes": records}, indent=1))
    outcomes = [outcome for group in results for outcome in group]
    print(*table(outcomes), "", *summary(outcomes), f"in {time.monotonic() - started:.0f} s", sep="\n")
    return 1 if any(one["problems"] for one in records) else 0


if __name__ == "__main__":
    sys.exit(main())
