"""One run of one method on one seeded scene."""

import math
from dataclasses import dataclass

from ....model import Geometry, Service, ideal_stack, watts
from ....model.scenes import random_scene
from ....optimizer.baselines import bare_array, solve_baseline
from ....optimizer.convergence import converge

PROPOSED = "proposed"


@dataclass(frozen=True)
class Case:
    """The defaults are the paper's table of parameters. `scheme` is PROPOSED or a baseline's name."""

    method: str
    scheme: str = PROPOSED
    layers: int = 3
    side: int = 5
    antennas: int = 6
    power_dbm: int = 30
    users: int = 3
    targets: int = 2


@dataclass(frozen=True)
class Job:
    """A case on the scene of one seed, for at most so many iterations."""

    case: Case
    seed: int
    iterations: int


def run_job(job: Job) -> list[float]:
    """The worst certified sensing SINR in dB by iteration, NaN where there is no plan. Never empty."""
    case = job.case
    geometry = Geometry(
        layers=case.layers, atoms=(case.side, case.side), tx_antennas=case.antennas, rx_antennas=case.antennas
    )
    radiating = bare_array(geometry) if case.scheme == "no-sim" else geometry
    estimate = random_scene(radiating, job.seed, case.users, case.targets)
    stack = ideal_stack(geometry, 0)
    service = Service(max_power_w=watts(case.power_dbm))
    if case.scheme == PROPOSED:
        history = converge(case.method, estimate, stack, service, job.seed, job.iterations).history
        return list(history) or [math.nan]
    baseline = solve_baseline(case.scheme, estimate, stack, service, case.method, job.seed, job.iterations)
    return [float(baseline.sensing_sinr_db.min()) if baseline else math.nan]
