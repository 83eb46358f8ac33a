"""Embedded streams through a flawed stack with no calibration, beside additive ones, judged on true channels.

    python benchmarks/embedded.py [still] [walking] [independence] [--traced scenes.npz]

It runs the real control loop on a simulated clock. docs/embedded.md gives the results.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from measured import BAND, GEOMETRY, SETTLED_BY_S, Scenes, rehearsals, run_parts

from isaccd.csi.measured import make_measured
from isaccd.daemon.config import parse_config
from isaccd.daemon.loop.measuring import EmbeddedMeasuring
from isaccd.daemon.loop.planner import EmbeddedPlanner
from isaccd.daemon.loop.setup import Setup
from isaccd.model import Complex, Pattern
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.world import World
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.judge.verdict import Verdict, verdict_on

EMBEDDED = '[service]\nscheme = "embedded"\n'
LEASE_MS = 500


def in_sight(world: World) -> bool:
    return all(link.in_sight for link in world.links)


def summarise(scenes: Scenes, verdicts: dict[str, Verdict]) -> None:
    seen = [verdicts[name] for name, world in scenes.items() if in_sight(world)]
    for title, group in (("in sight (*)", seen), ("in all", list(verdicts.values()))):
        uptimes, rates = [each.uptime for each in group], [each.least_rate for each in group]
        print(
            f"{len(group)} scenes {title}: uptime median {np.median(uptimes):.1%}, least {min(uptimes):.1%}; "
            f"least user's rate median {np.median(rates):.2f}, least {min(rates):.2f}; worst share of "
            f"air time with a DEP broken {max(each.dep_broken for each in group):.2%}, with a rate broken "
            f"{max(each.rate_broken for each in group):.2%}"
        )


def line(name: str, world: World, verdict: Verdict) -> str:
    return (
        f"  {name:<10}{'*' if in_sight(world) else ' '} {world.separation_deg:4.1f}° apart  uptime "
        f"{verdict.uptime:6.1%}  least rate {verdict.least_rate:5.2f}  sensing {verdict.sensing_db:6.1f} dB"
    )


def still(scenes: Scenes) -> None:
    """20 MHz in 48 subbands at 10 Hz, everybody still; from 15 to 30 s, under each scheme."""
    verdicts, gains_db = {}, {}
    runs = (rehearsals(scenes, BAND, 10, LEASE_MS, 0.0, keys) for keys in (EMBEDDED, ""))
    for (name, embedded), (_, additive) in zip(*runs, strict=True):
        for rehearsal in (embedded, additive):
            rehearsal.run(2 * SETTLED_BY_S)
        ours, theirs = (verdict_on(each, SETTLED_BY_S, 2 * SETTLED_BY_S) for each in (embedded, additive))
        verdicts[name] = ours
        if theirs.uptime:
            gains_db[name] = ours.sensing_db - theirs.sensing_db
        beside = (
            f"uptime {theirs.uptime:6.1%}, rate {theirs.least_rate:.2f}, sensing {theirs.sensing_db:6.1f} dB"
        )
        print(f"{line(name, embedded.world, ours)}  additive: {beside}", flush=True)
    summarise(scenes, verdicts)
    seen = [gain for name, gain in gains_db.items() if in_sight(scenes[name])]
    for title, gains in (("in sight", seen), ("in all", list(gains_db.values()))):
        print(
            f"sensing against additive streams, in the {len(gains)} scenes {title} that those serve: median "
            f"{np.median(gains):+.2f} dB, mean {np.mean(gains):+.2f}, "
            f"from {min(gains):+.2f} to {max(gains):+.2f}"
        )


def walking(scenes: Scenes) -> None:
    """20 MHz in 48 subbands at 20 Hz, everybody at 1 m/s; from 5 to 15 s."""
    verdicts = {}
    for name, rehearsal in rehearsals(scenes, BAND, 20, LEASE_MS, 1.0, EMBEDDED):
        rehearsal.run(15)
        verdicts[name] = verdict_on(rehearsal, 5, 15)
        print(line(name, rehearsal.world, verdicts[name]), flush=True)
    summarise(scenes, verdicts)


def independence(scenes: Scenes) -> None:
    """R under the same echoes with other users, who walk, and with the same users and fresh echo noise."""
    radio = f'[radio]\nestimates = "measured"\nbandwidth_hz = {BAND.bandwidth_hz}\n'
    setup = Setup.of(parse_config(radio + EMBEDDED, "the benchmark"))

    def last_R(world: World, others: World, pattern: Pattern, seed: int) -> Complex:
        measuring, planner, rng = EmbeddedMeasuring(), EmbeddedPlanner(setup), np.random.default_rng(seed)
        for at in np.arange(5) / 10:
            fields, theirs = (BAND.measure(each, pattern, at, rng.spawn(1)[0]) for each in (world, others))
            measured = make_measured(**fields | {name: theirs[name] for name in ("users", "user_noise")})
            band = measuring.assess(measured, 1, at, pattern, setup).band
            plan = planner.serve(band, pattern, at)
        return plan.beams.when_off

    by_users, by_noise = [], []
    for seed, world in enumerate(scenes.values()):
        stack = flawed_stack(GEOMETRY, seed=seed)
        pattern = stack.pattern(np.random.default_rng(seed).integers(8, size=stack.shape))
        strangers = make_multipath_world(GEOMETRY, 100 + seed, users=5).walking(1.0)
        R = last_R(world, world, pattern, 0)
        by_users.append(np.linalg.norm(last_R(world, strangers, pattern, 0) - R) / np.linalg.norm(R))
        by_noise.append(np.linalg.norm(last_R(world, world, pattern, 1) - R) / np.linalg.norm(R))
    print(f"‖ΔR‖/‖R‖ with other users: at most {max(by_users):.3g}")
    print(f"with fresh noise on the echoes: median {np.median(by_noise):.3g}, at most {max(by_noise):.3g}")


if __name__ == "__main__":
    run_parts(__doc__, still, walking, independence)
