"""The shipped sites at both levels of detail, and the limits that are named for spoilt ones.

    python benchmarks/sites.py [levels] [same_pattern] [spoilt] [--seeds N] [--sites NAME ...]

docs/sites.md gives the results.
"""

import argparse
import os
import time
from contextlib import nullcontext
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.simulation.scenarios.rehearse.advice import advise
from isaccd.simulation.scenarios.rehearse.limits import limit_of
from isaccd.simulation.scenarios.rehearse.outcome import rehearse
from isaccd.simulation.sites.keys import LEVELS
from isaccd.simulation.sites.lab import Files

SITES = Path(__file__).parents[1] / "examples" / "sites"
# The site, what is done to it, and the kind of limit that this should give.
SPOILT = [
    ("b210-room", {"site.radio.isolation_db": 22, "site.radio.rx_full_scale_dbm": -5}, "weak-echo"),
    ("x410-room", {"site.radio.isolation_db": 30}, "radar-clips"),
    ("b210-room", {"site.user.1.gain_dbi": -20}, "weak-user"),
    ("b210-room", {"site.sdr.measurements_per_s": 1}, "short-lease"),
    ("b210-room", {"site.radio.user_full_scale_dbm": -65}, "user-clips"),
    ("street", {"site.target.1.cross_section_m2": 1e-4}, "weak-echo"),
    ("x410-room", {"config.surface.settle_ms": 800}, "holds"),
    ("x410-room", {"config.service.scheme": "additive"}, "blind-radar"),
    ("x410-room", {"config.service.scheme": "additive", "site.radio.stand_ins": True}, "holds"),
    ("b210-room", {"config.service.min_rate": 12}, "low-rate"),
    ("b210-room", {"site.target.1.position_m": [4, 4]}, "still-target"),
]


def levels(args: argparse.Namespace) -> None:
    """Each site as shipped: uptime, false plans, true rates, sensing and the time that the run took."""
    for name in args.sites:
        rates: dict[str, list[np.ndarray]] = {level: [] for level in LEVELS}
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            for level in LEVELS:
                began = time.monotonic()
                changes = {"site.run.level": level, "site.run.seed": seed}
                outcome = rehearse(Files.read(SITES / f"{name}.toml").changed(changes).lab())
                verdict = outcome.verdict
                rates[level].append(verdict.rates)
                print(
                    f"  {name} {level:<8} seed {seed}: uptime {verdict.uptime:.1%}, "
                    f"{len(verdict.broken)} false, rates {verdict.rates.round(2)}, "
                    f"sensing {verdict.sensing_db:.1f} dB, "
                    f"{limit_of(outcome).kind}, {time.monotonic() - began:.0f} s",
                    flush=True,
                )
        channels, samples = (np.mean(rates[level], axis=0) for level in LEVELS)
        print(f"{name}: samples against channels, by user: {(100 * (samples / channels - 1)).round(1)}%")


def same_pattern(args: argparse.Namespace) -> None:
    """Both levels for 10 s under the pattern that a search on channels found, which takes its luck out."""
    for name, seed in product(args.sites, range(args.first_seed, args.first_seed + args.seeds)):
        files = Files.read(SITES / f"{name}.toml").changed({"site.run.seed": seed, "site.run.seconds": 10})
        states = rehearse(files.lab()).rehearsal.history[-1][2].states
        assert states is not None
        files = files.changed({"config.control.pattern": states.tolist(), "site.run.from_s": 1})
        channels, samples = (
            rehearse(files.changed({"site.run.level": each}).lab()).verdict for each in LEVELS
        )
        print(
            f"  {name} seed {seed}: rates {channels.rates.round(2)} and {samples.rates.round(2)}, "
            f"{(100 * (samples.rates / channels.rates - 1)).round(1)}%; "
            f"sensing {channels.sensing_db:.1f} and {samples.sensing_db:.1f} dB",
            flush=True,
        )


def spoilt(args: argparse.Namespace) -> None:
    """The limit that is named, and a whole new rehearsal with the advice followed."""
    for name, changes, kind in SPOILT[args.first_case :][: args.cases]:
        files = Files.read(SITES / f"{name}.toml").changed({**changes, "site.run.seed": args.first_seed})
        outcome = rehearse(files.lab())
        limit = limit_of(outcome)
        print(f"{name} {changes}: {'right' if limit.kind == kind else 'WRONG'}\n  {limit.text}")
        if (advice := advise(files, outcome, limit, lambda *_: nullcontext(lambda _: None))) is None:
            print("  NO ADVICE", flush=True)
            continue
        after = rehearse(files.changed(advice.remedy.changes).lab())
        print(
            f"  {advice.remedy.text}: uptime {outcome.verdict.uptime:.0%} -> {after.verdict.uptime:.0%}; "
            f"{limit_of(after).text}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {each.__name__: each for each in (levels, same_pattern, spoilt)}
    add_parts(parser, parts)
    parser.add_argument("--sites", nargs="+", default=["b210-room", "x410-room", "street"])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--first-case", type=int, default=0)
    parser.add_argument("--cases", type=int, default=len(SPOILT))
    args = parser.parse_args()
    for name in args.parts:
        print(f"\n{parts[name].__doc__}")
        parts[name](args)
