"""The daemon on measured channels with a calibration of the whole flawed stack, judged on true channels.

    python benchmarks/calibrated_service.py [sensing] [tracks] [chains] [--scenes N] [--seeds S …]

Each stack is calibrated as in real_stacks.py. Then all its chains take new phases, and the real control
loop runs on a simulated clock. docs/calibration.md gives the results.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from measured import BAND, GEOMETRY, best_known_db, true_sensing_db
from parts import add_parts
from real_stacks import APART_DEG, Case, calibrated

from isaccd.calibration.store.file import Calibration
from isaccd.daemon.config import parse_config
from isaccd.model import Stack
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.world import World
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

TRACKED = Pilots(5e6, 12, wardens="tracks")
WARDEN_REFLECTIONS_DB = -35.0
RATE_HZ = 10
SETTLED_BY_S = 7.0
JUDGED_S = 2.0
# For each of the reference's searches. It is wall time, so it is generous.
REFERENCE_BUDGET_MS = 600
CHAINS = GEOMETRY.tx_antennas + GEOMETRY.rx_antennas


def new_phases(stack: Stack, rng: np.random.Generator) -> Stack:
    return stack.with_chains(np.exp(2j * np.pi * rng.random(CHAINS)))


def rehearsals(
    calibration: Calibration | None, seed: int, pilots: Pilots, scenes: int
) -> Iterator[Rehearsal]:
    text = (
        '[radio]\nestimates = "measured"\nchannel_convention = "physical"\n'
        f"bandwidth_hz = {pilots.bandwidth_hz}\n"
        f"[control]\nlease_ms = 500\n[uncertainty]\ntrack_multipath_db = {WARDEN_REFLECTIONS_DB}\n"
    )
    config = replace(parse_config(text, "the benchmark"), calibration=calibration)
    for scene in range(seed * scenes, (seed + 1) * scenes):
        world = make_multipath_world(GEOMETRY, scene, apart_deg=APART_DEG)
        truth = new_phases(flawed_stack(GEOMETRY, seed=seed), np.random.default_rng(scene))
        yield Rehearsal(
            config, in_the_open(world) if pilots is TRACKED else world, truth, pilots, RATE_HZ, scene
        )


def in_the_open(world: World) -> World:
    for index in range(world.users, len(world.links)):
        world = world.with_link(index, world.links[index].with_reflections(WARDEN_REFLECTIONS_DB))
    return world


def settled_sensing_db(rehearsal: Rehearsal) -> float:
    """The true sensing SINR under the pattern that the first burst of trials ended on."""
    rehearsal.run(SETTLED_BY_S)
    settled_at = min((each["at"] for each in rehearsal.events if each.get("settled")), default=SETTLED_BY_S)
    _, pattern = rehearsal.truth_at(settled_at + 1 / RATE_HZ)
    return true_sensing_db(rehearsal.world, rehearsal.true_stack, pattern, np.random.default_rng(0))


def sensing(calibration: Calibration, seed: int, scenes: int) -> str:
    """Wardens as echoes: how far the true sensing SINR is under the best known for the true stack."""
    losses, broken = [], 0
    for pair in zip(*(rehearsals(each, seed, BAND, scenes) for each in (calibration, None)), strict=True):
        found_db = np.array([settled_sensing_db(each) for each in pair])
        best_db = best_known_db(pair[0].world, pair[0].true_stack, REFERENCE_BUDGET_MS)
        losses.append(best_db - found_db)
        broken += sum(len(verdict_on(each, 0, SETTLED_BY_S).broken) for each in pair)
    with_it, without = np.round(losses, 2).T.tolist()
    return f"dB lost with the calibration {with_it}, and without {without}; {broken} plans broken"


def tracks(calibration: Calibration, seed: int, scenes: int) -> str:
    """Wardens only as tracks: the scenes that are on air once the pattern has settled."""
    served = broken = outside = 0
    for rehearsal in rehearsals(calibration, seed, TRACKED, scenes):
        rehearsal.run(end := SETTLED_BY_S + JUDGED_S)
        whole = verdict_on(rehearsal, 0, end)
        served += verdict_on(rehearsal, SETTLED_BY_S, end).uptime > 0.5
        broken, outside = broken + len(whole.broken), outside + whole.outside
    return f"{served} of {scenes} served, {broken} plans broken, {outside} channels outside their balls"


def chains(calibration: Calibration, seed: int, scenes: int) -> str:
    """Wardens only as tracks, and in service the chains jump to new phases, or drift by 5° rms a second."""
    rng, texts = np.random.default_rng(seed), []
    step = np.exp(1j * np.radians(5 / RATE_HZ) * rng.standard_normal(CHAINS))

    def jump(rehearsal: Rehearsal) -> None:
        rehearsal.true_stack = new_phases(rehearsal.true_stack, rng)

    def drift(rehearsal: Rehearsal) -> None:
        rehearsal.true_stack = rehearsal.true_stack.with_chains(step)

    for change, count in ((jump, 1), (drift, 4 * RATE_HZ)):
        broken, gaps_s = [], []
        for rehearsal in rehearsals(calibration, seed, TRACKED, scenes):
            times = SETTLED_BY_S + (rng.random() + np.arange(count)) / RATE_HZ
            rehearsal.run(end := times[-1] + SETTLED_BY_S, dict.fromkeys(times, change))
            broken.append(len(verdict_on(rehearsal, 0, end).broken))
            again = [each.start for each in rehearsal.airings if each.sent.measured_at > times[-1]]
            gaps_s += [min(again) - times[-1]] if again else []
        texts.append(
            f"{change.__name__}: at most {max(broken)} false plans ({sum(broken)} in all), {len(gaps_s)} of "
            f"{scenes} served again, after {np.median(gaps_s):.1f} s in the median"
        )
    return "; ".join(texts)


def main() -> None:
    parts = {part.__name__: part for part in (sensing, tracks, chains)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_parts(parser, parts)
    parser.add_argument("--scenes", type=int, default=5, metavar="N", help="for each stack (default: 5)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], metavar="S")
    args = parser.parse_args()
    for seed in args.seeds:
        config, cost = calibrated(Case(seed=seed), flawed_stack(GEOMETRY, seed=seed))
        if config is None or config.calibration is None:
            raise SystemExit(f"seed {seed}: {cost}")
        for name in args.parts:
            print(f"seed {seed}, {name}: {parts[name](config.calibration, seed, args.scenes)}", flush=True)


if __name__ == "__main__":
    main()
