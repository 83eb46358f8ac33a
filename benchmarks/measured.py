"""The daemon on measured channels, through a flawed stack with no calibration, judged on true channels.

    python benchmarks/measured.py [still] [walking] [fast] [aliased] [sudden] [confidence] [--traced FILE]

It runs the real control loop on a simulated clock. docs/measured.md gives the results.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.daemon.config import parse_config
from isaccd.drivers.radio.fields import plan_fields
from isaccd.model import Band, Geometry, Pattern, Service, Stack, make_estimate
from isaccd.optimizer.learning.joint_fit import steadiest
from isaccd.optimizer.methods import solve_measured
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.traced import read_traced_worlds
from isaccd.simulation.channel.world import World
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge import truth
from isaccd.simulation.judge.verdict import Verdict, verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

GEOMETRY = Geometry(convention="physical")
BAND = Pilots(20e6, 48)
ONE_SUBCARRIER = Pilots(30e3, 1)
APART_DEG = 10.0
SETTLED_BY_S = 15.0
Scenes = dict[str, World]


def servable(world: World) -> bool:
    return all(link.in_sight for link in world.links) and world.separation_deg >= APART_DEG


def rehearsals(
    scenes: Scenes, pilots: Pilots, rate_hz: float, lease_ms: float, speed_m_s: float, keys: str = ""
) -> Iterator[tuple[str, Rehearsal]]:
    """The config is otherwise the default one, so it has the wrong sign convention and formula too."""
    radio = f'[radio]\nestimates = "measured"\nbandwidth_hz = {pilots.bandwidth_hz}\n'
    config = parse_config(f"{radio}[control]\nlease_ms = {lease_ms}\n{keys}", "the benchmark")
    for name, world in scenes.items():
        seed = int(name.split()[1])
        stack = flawed_stack(GEOMETRY, seed=seed)
        yield name, Rehearsal(config, world.walking(speed_m_s), stack, pilots, rate_hz, seed)


def true_sensing_db(world: World, stack: Stack, pattern: Pattern, rng: np.random.Generator) -> float:
    """Of the plan that one measurement under this pattern gives; −∞ if that is not covert."""
    parties = make_measured(**BAND.measure(world, pattern, 0.0, rng))
    plan = solve_measured(snapshot_band(parties, pattern, 0.999, BAND.bandwidth_hz), stack, Service()).plan
    targets = BAND.true_channels(world, 0.0)[:, :, world.users :]
    sinrs = truth.sensing_sinrs(targets @ pattern.G, targets @ pattern.B, plan_fields(plan), Service())
    return float(10 * np.log10(sinrs.min())) if plan.covert else -np.inf


def best_known_db(world: World, stack: Stack, budget_ms: float = 150) -> float:
    """The best of 16 searches that know the true stack and channels, each judged on the whole network.

    The search sees the true forward cascade. The later ones go on from the best pattern so far, with the
    channels shifted so that the cascade gives what the whole network does there.
    """
    cascade = Stack(GEOMETRY, stack.feed_tx, stack.feed_rx, stack.between, stack.table, stack.codes)
    channels, rng = steadiest(world.band_channels(0.0, BAND.middles_hz)), np.random.default_rng(0)
    best_db, best = -np.inf, None
    for seed in range(16):
        seen, start = channels, best if seed >= 8 else None
        if start is not None:
            whole, forward = (each.pattern(start.pattern.states) for each in (stack, cascade))
            missing = np.hstack([whole.G - forward.G, whole.B - forward.B])
            seen = channels + channels @ missing @ np.linalg.pinv(np.hstack([forward.G, forward.B]), 0.1)
        estimate = make_estimate(*np.split(seen, [world.users]), csi_error=0.02, convention="physical")
        found = RealtimeSolver(cascade, Service(), seed).solve(estimate, budget_ms, start).plan
        if (db := true_sensing_db(world, stack, stack.pattern(found.pattern.states), rng)) > best_db:
            best_db, best = db, found
    return best_db


def line(name: str, rehearsal: Rehearsal, whole: Verdict, uptime: float) -> str:
    return (
        f"  {name:<10}{'*' if servable(rehearsal.world) else ' '} uptime {uptime:6.1%}  DEP broken "
        f"{whole.dep_broken:6.2%}  rate broken {whole.rate_broken:6.2%}  outside {whole.outside:>6} of "
        f"{whole.balls:<7} misses {rehearsal.monitor.counts['misses']}"
    )


def totals(verdicts: list[Verdict], uptimes: list[float]) -> None:
    air = np.array([each.uptime for each in verdicts]) + 1e-12
    for name in ("dep_broken", "rate_broken"):
        shares = [getattr(each, name) for each in verdicts]
        print(f"{name}: {np.average(shares, weights=air):.3%} of all air time, worst scene {max(shares):.3%}")
    outside, balls = (sum(getattr(each, name) for each in verdicts) for name in ("outside", "balls"))
    print(f"outside their balls: {outside / max(balls, 1):.3%}")
    print(f"uptime in the scenes marked *: median {np.median(uptimes):.1%}, least {min(uptimes):.1%}")


def still(scenes: Scenes) -> None:
    """20 MHz in 48 subbands at 10 Hz, everybody still; uptime and sensing from 15 to 30 s."""
    verdicts, uptimes, losses, settled = [], [], [], []
    for name, rehearsal in rehearsals(scenes, BAND, 10, 500, 0.0):
        rehearsal.run(2 * SETTLED_BY_S)
        whole, late = (verdict_on(rehearsal, since, 2 * SETTLED_BY_S) for since in (0, SETTLED_BY_S))
        verdicts.append(whole)
        text = line(name, rehearsal, whole, late.uptime)
        if servable(rehearsal.world):
            uptimes.append(late.uptime)
            losses.append(best_known_db(rehearsal.world, rehearsal.true_stack) - late.sensing_db)
            settled.append(min(each["at"] for each in rehearsal.events if each.get("settled")))
            text += f"  settled at {settled[-1]:.1f} s, {losses[-1]:.1f} dB under the best known"
        print(text, flush=True)
    totals(verdicts, uptimes)
    print(f"settled by {max(settled):.1f} s")
    print(f"loss: median {np.median(losses):.2f} dB, worst {max(losses):.2f} dB")


def moving(scenes: Scenes, pilots: Pilots, rate_hz: float, speed_m_s: float, seconds: float) -> None:
    verdicts, uptimes = [], []
    for name, rehearsal in rehearsals(scenes, pilots, rate_hz, 100, speed_m_s):
        rehearsal.run(seconds)
        verdicts.append(verdict_on(rehearsal, 0, seconds))
        uptime = verdict_on(rehearsal, seconds / 4, seconds).uptime
        uptimes += [uptime] * servable(rehearsal.world)
        print(line(name, rehearsal, verdicts[-1], uptime), flush=True)
    totals(verdicts, uptimes)


def walking(scenes: Scenes) -> None:
    """One subband, 0.025 m/s, 40 Hz, a lease of 100 ms; uptime from 5 to 20 s."""
    moving(scenes, ONE_SUBCARRIER, 40, 0.025, 20)


def fast(scenes: Scenes) -> None:
    """One subband, 1 m/s, 20 Hz, a lease of 100 ms."""
    moving(scenes, ONE_SUBCARRIER, 20, 1.0, 10)


def aliased(scenes: Scenes) -> None:
    """One subband, a lease of 100 ms, and walkers who cover one wavelength in each interval; 8 s a scene."""
    for varies in (False, True):
        on_air_s = broken_s = 0.0
        for rate_hz, speed_m_s in ((20, 0.6), (33, 1.0)):
            for _, rehearsal in rehearsals(scenes, ONE_SUBCARRIER, rate_hz, 100, speed_m_s):
                rehearsal.varies = varies
                rehearsal.run(8)
                found = verdict_on(rehearsal, 0, 8)
                on_air_s += 8 * found.uptime
                broken_s += 8 * found.uptime * max(found.dep_broken, found.rate_broken)
        print(
            f"  {'varied' if varies else 'even'} times: {broken_s:.2f} s broken of {on_air_s:.1f} s on air",
            flush=True,
        )


def _turn_chains(rehearsal: Rehearsal, at: float) -> None:
    stack, turns = rehearsal.true_stack, np.exp(2j * np.pi * np.random.default_rng(rehearsal.seed).random(12))
    rehearsal.true_stack = stack.with_chains(turns)


def _block(rehearsal: Rehearsal, at: float) -> None:
    rehearsal.world = rehearsal.world.with_link(3, rehearsal.world.links[3].blocked())


def _start_walking(rehearsal: Rehearsal, at: float) -> None:
    rehearsal.world = rehearsal.world.with_link(3, rehearsal.world.links[3].walking(1.0, at))


def sudden(scenes: Scenes) -> None:
    """48 subbands at 10 Hz, everybody still, and then one change, to the chains or to a warden."""
    events = {"new chain phases": _turn_chains, "a blocked path": _block, "a walk at 1 m/s": _start_walking}
    for title, event in events.items():
        plans, windows_s, uptimes = [], [], []
        for _, rehearsal in rehearsals({n: w for n, w in scenes.items() if servable(w)}, BAND, 10, 500, 0.0):
            at = 6 + 0.1 * np.random.default_rng(rehearsal.seed).random()
            rehearsal.run(9, {at: lambda each, event=event, at=at: event(each, at)})
            broken = verdict_on(rehearsal, 0, 9).broken
            plans.append(len(broken))
            windows_s.append(max((end - at for _, end in broken), default=0.0))
            uptimes.append(verdict_on(rehearsal, 6.5, 9).uptime)
        print(
            f"  {title}: at most {max(plans)} false plans ({sum(plans)} in {len(plans)} scenes), for at most "
            f"{max(windows_s) * 1000:.0f} ms; median uptime afterwards {np.median(uptimes):.0%}",
            flush=True,
        )


def confidence(scenes: Scenes) -> None:
    """The share of true channels outside their balls, and the users' median radius over their norm."""
    some = dict([(name, world) for name, world in scenes.items() if servable(world)][::2])
    cases = {
        "one subband, still": (ONE_SUBCARRIER, 40, 100, 0.0),
        "one subband, 0.025 m/s": (ONE_SUBCARRIER, 40, 100, 0.025),
        "48 subbands, still": (BAND, 10, 500, 0.0),
    }
    for title, case in cases.items():
        for level in (0.9, 0.99, 0.999):
            outside, balls, radii = 0, 0, []
            for _, rehearsal in rehearsals(some, *case, f"[uncertainty]\nconfidence = {level}"):
                rehearsal.run(10)
                found = verdict_on(rehearsal, 0, 10)
                outside, balls = outside + found.outside, balls + found.balls
                radii += [relative_radius(band) for band in rehearsal.bands.values()]
            print(f"  {title}, confidence {level}: {outside / balls:.3%}, {np.median(radii):.1%}", flush=True)


def relative_radius(band: Band) -> float:
    return float(np.median(band.h_radius / np.linalg.norm(band.h, axis=2)))


def add_scene_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenes", type=int, default=8, help="how many of our own (default: 8)")
    parser.add_argument("--traced", type=Path, help="further scenes from a ray tracer")


def scenes_of(args: argparse.Namespace) -> Scenes:
    scenes = {f"own {seed}": make_multipath_world(GEOMETRY, seed) for seed in range(args.scenes)}
    if args.traced:
        scenes |= {f"traced {i}": world for i, world in enumerate(read_traced_worlds(args.traced, GEOMETRY))}
    return scenes


def run_parts(summary: str, *functions: Callable[[Scenes], None]) -> None:
    """Run those that the command line names, on the scenes that it asks for."""
    parts = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=summary.splitlines()[0])
    add_parts(parser, parts)
    add_scene_options(parser)
    args = parser.parse_args()
    scenes = scenes_of(args)
    for name in args.parts:
        print(f"\n{parts[name].__doc__}")
        parts[name](scenes)


if __name__ == "__main__":
    run_parts(__doc__, still, walking, fast, aliased, sudden, confidence)
