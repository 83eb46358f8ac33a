"""How often a jump of 10° on one transmit chain is noticed, and how often people pass for one.

    python benchmarks/chains.py

Three users stand or walk in 15 streets, and are measured at 25 Hz and 35 dB SNR. After 40 measurements each
of the six chains jumps in turn, and the watch has two measurements to notice it. A jump is uncovered if a
plan could be made with less than its size in the model's error.
"""

import copy
import os
from collections import Counter
from itertools import product

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from isaccd.model import Geometry
from isaccd.optimizer.learning.chains import ChainWatch, NoisyChannels
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.channel.world import World
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots

GEOMETRY = Geometry(convention="physical")
STACK = flawed_stack(GEOMETRY, seed=1)
PATTERN = STACK.pattern(np.random.default_rng(3).integers(8, size=STACK.shape))
STREETS, STEADY, INTERVAL_S, CONFIDENCE = 15, 40, 0.04, 0.999
JUMP_RAD = np.radians(10)


def street(pilots: Pilots, world: World, seed: int, counts: Counter[str]) -> float:
    """Add to the counts, and return the allowance before the jump."""
    rng = np.random.default_rng(seed)

    def follow(watch: ChainWatch, count: int, turns: complex | np.ndarray = 1) -> None:
        fields = pilots.measure(world, PATTERN, count * INTERVAL_S, rng)
        watch.follow(
            PATTERN,
            NoisyChannels(fields["users"] * turns, fields["user_noise"]),
            count * INTERVAL_S,
            CONFIDENCE,
        )

    steady = ChainWatch()
    for count in range(STEADY):
        follow(steady, count)
        if steady.turned:
            counts["false alarms"] += 1
            steady.start_again()
    for angles in JUMP_RAD * np.eye(GEOMETRY.tx_antennas):
        watch, covered = copy.copy(steady), True
        for count in (STEADY, STEADY + 1):
            follow(watch, count, np.exp(1j * angles))
            if watch.turned:
                break
            covered &= watch.unnoticed >= JUMP_RAD / 2
        counts.update(unnoticed=int(not watch.turned), uncovered=int(not covered))
    return steady.unnoticed


def main() -> None:
    print(f"Of {STREETS * GEOMETRY.tx_antennas} jumps, and {STREETS * STEADY} measurements without one:")
    bands = Pilots(20e6, 48), Pilots(1e6, 4), Pilots(30e3, 1)
    for pilots, speed_m_s in product(bands, (0.0, 0.01, 0.025)):
        counts = Counter[str](dict.fromkeys(("unnoticed", "uncovered", "false alarms"), 0))
        worlds = (make_multipath_world(GEOMETRY, seed).walking(speed_m_s) for seed in range(STREETS))
        allowances = [street(pilots, world, seed, counts) for seed, world in enumerate(worlds)]
        found = ", ".join(f"{count} {name}" for name, count in counts.items())
        print(f"{pilots.rows:2} subbands, {speed_m_s:5} m/s: {found}, median u {np.median(allowances):.3f}")


if __name__ == "__main__":
    main()
