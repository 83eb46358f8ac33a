"""The daemon with and without `wardens_pool`, against wardens who share their samples.

    python benchmarks/pooled.py [--scenes 0 --traced scenes.npz]

It runs the real control loop on a simulated clock: 20 MHz in 48 subbands at 10 Hz, with everybody still.
Every plan that went on air is judged on the true channels. docs/certificate.md gives the results.
"""

import argparse
import os
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from measured import BAND, Scenes, add_scene_options, rehearsals, scenes_of, servable

from isaccd.simulation.judge import truth
from isaccd.simulation.judge.hypotheses import dep_bound
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.rehearsal import Rehearsal

RATE_HZ = 10
LEASE_MS = 500


class Outcome(NamedTuple):
    """joint_dep, certified: the least of the exact bound and of `dep_pooled`, over `plans` plans."""

    plans: int
    joint_dep: float
    certified: float
    uptime: float
    sensing_db: float

    def __str__(self) -> str:
        if not self.plans:
            return "no service"
        return f"joint DEP {self.joint_dep:.4f}, uptime {self.uptime:6.1%}, {self.sensing_db:5.1f} dB"


def joint_dep(rehearsal: Rehearsal, plan: truth.Fields, at: float) -> float:
    """Pinsker's bound from the exact divergence of all wardens' samples, across each subband."""
    service = rehearsal.config.make_service()
    world, pattern = rehearsal.truth_at(at)
    wardens = rehearsal.pilots.true_channels(world, at)[:, :, world.users :] @ pattern.G
    sent = truth.hypotheses(plan)
    excess = [sent.through(each, service.warden_noise_w).excess() for each in wardens.swapaxes(0, 1)]
    return float(dep_bound(np.concatenate(excess), service.warden_samples))


def outcome(rehearsal: Rehearsal, seconds: float) -> Outcome:
    """The DEP is judged from the start, and uptime and sensing in the second half."""
    rehearsal.run(seconds)
    airings = [airing for airing in rehearsal.airings if airing.start < airing.end]
    exact = [joint_dep(rehearsal, airing.plan, airing.start) for airing in airings]
    certified = [airing.plan["certificate"].get("dep_pooled", 0.0) for airing in airings]
    late = verdict_on(rehearsal, seconds / 2, seconds)
    least = min(exact, default=1.0), min(certified, default=1.0)
    return Outcome(len(airings), *least, late.uptime, late.sensing_db)


def outcomes(scenes: Scenes, pool: bool, seconds: float) -> dict[str, Outcome]:
    keys = f"[service]\nwardens_pool = {str(pool).lower()}"
    print(f"\n{keys}")
    found = {}
    for name, rehearsal in rehearsals(scenes, BAND, RATE_HZ, LEASE_MS, 0.0, keys):
        found[name] = outcome(rehearsal, seconds)
        print(f"  {name:<10}{'*' if servable(rehearsal.world) else ' '} {found[name]}", flush=True)
    plans, exact, certified, _, _ = np.array(list(found.values())).T
    print(f"{plans.sum():.0f} plans in {np.count_nonzero(plans)} of {len(plans)} scenes")
    print(f"exact joint DEP bound: least {exact.min():.4f}, under 0.9 in {(exact < 0.9).sum()} scenes")
    if pool:
        print(f"dep_pooled: least {certified.min():.4f}")
    if uptimes := [found[name].uptime for name, world in scenes.items() if servable(world)]:
        print(f"uptime in the scenes marked *: median {np.median(uptimes):.1%}, least {min(uptimes):.1%}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_scene_options(parser)
    parser.add_argument("--seconds", type=float, default=10, help="of each run (default: 10)")
    args = parser.parse_args()
    scenes = scenes_of(args)
    print("Users and wardens are apart in the scenes marked *. Those are run without wardens_pool too.")
    pooled = outcomes(scenes, True, args.seconds)
    if apart := {name: world for name, world in scenes.items() if servable(world)}:
        alone = outcomes(apart, False, args.seconds)
        loss_db = [alone[name].sensing_db - pooled[name].sensing_db for name in apart]
        print(f"\nloss of sensing: median {np.nanmedian(loss_db):.2f} dB, worst {np.nanmax(loss_db):.2f} dB")


if __name__ == "__main__":
    main()
