"""What distortion and a limit on each antenna cost: new beams for the patterns of 12 random scenes."""

import os
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from isaccd.model import Geometry, Plan, Service, ideal_stack
from isaccd.model.scenes import random_scene
from isaccd.optimizer.realtime import RealtimeSolver, warm_up

CASES = {
    "EVM -40 dB": {"tx_evm": 10 ** (-40 / 20)},
    "EVM -30 dB": {"tx_evm": 10 ** (-30 / 20)},
    "EVM -20 dB": {"tx_evm": 10 ** (-20 / 20)},
    "a sixth of the budget on each antenna": {"max_antenna_power_w": 1 / 6},
}


def main() -> None:
    warm_up()
    geometry = Geometry()
    stack = ideal_stack(geometry, 3)
    for samples in (1000, 20_000_000):
        ideal = Service(warden_samples=samples)
        plans = [RealtimeSolver(stack, ideal).solve(random_scene(geometry, s), 100).plan for s in range(12)]
        for name, changes in CASES.items():
            real = replace(ideal, **changes)
            still_valid = sum(Plan(old.estimate, old.pattern, old.beams, real).covert for old in plans)
            losses_db = []
            for old in plans:
                new = RealtimeSolver(stack, real).beams(old.estimate, old.pattern, 200).plan
                if new.covert:
                    losses_db.append(old.certificate.worst_sinr_db - new.certificate.worst_sinr_db)
            print(
                f"T = {samples:g}, {name}: {still_valid} old plans hold, {len(losses_db)} new ones are "
                f"found, and lose a median of {np.median(losses_db or [np.nan]):.2f} dB"
            )


if __name__ == "__main__":
    main()
