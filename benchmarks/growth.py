"""How the real-time solver's time and memory grow with the size of the problem."""

import math
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from ratios import cold_design

from isaccd.model import Geometry, Service, ideal_stack, watts
from isaccd.model.scenes import random_scene
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.optimizer.realtime.descent.design import TOLERANCE

SERVICE = Service(max_power_w=watts(40))
PAPER = {"atoms": 25, "layers": 3, "users": 3, "targets": 2}
SIZES = {
    "atoms": (9, 25, 100, 256, 1024),
    "layers": (1, 3, 10, 30),
    "users": (1, 3, 10, 30),
    "targets": (1, 2, 6, 20),
}


@dataclass(frozen=True)
class Cost:
    """Medians: one start converged with continuous phases, and warm beams with their certificate."""

    search_ms: float
    beams_ms: float
    arrays_mb: float
    covert: str


def cost(atoms: int, layers: int, users: int, targets: int) -> Cost:
    geometry = Geometry(layers=layers, atoms=(math.isqrt(atoms),) * 2)
    stack, found = ideal_stack(geometry, 0), []
    for seed in range(1 if atoms > 256 else 3):
        estimate, solver = random_scene(geometry, seed, users, targets), RealtimeSolver(stack, SERVICE)
        design, began = cold_design(stack, SERVICE, estimate, seed), time.perf_counter()
        design.run(math.inf, TOLERANCE)
        search_ms, pattern = (time.perf_counter() - began) * 1e3, stack.continuous(np.exp(1j * design.phases))
        plan = solver.beams(estimate, pattern, 1e4).plan
        beams_ms = np.median([solver.beams(estimate, pattern, 1e4, plan).solve_ms for _ in range(7)])
        found.append((search_ms, beams_ms, plan.covert))
    tracemalloc.start()
    RealtimeSolver(ideal_stack(geometry, 3), SERVICE).solve(estimate, 0)
    arrays_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    search_ms, beams_ms, _ = np.median(found, axis=0)
    return Cost(search_ms, beams_ms, arrays_mb, f"{sum(covert for *_, covert in found)}/{len(found)}")


def report(picture: Path) -> None:
    print("\n| Size | One start, ms | Warm beams, ms | Arrays, MB | Covert |\n|---|---|---|---|---|")
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    times, memories = figure.subplots(2, len(SIZES), sharex="col", sharey="row")
    for (name, sizes), above, below in zip(SIZES.items(), times, memories, strict=True):
        costs = [cost(**PAPER | {name: size}) for size in sizes]
        for size, each in zip(sizes, costs, strict=True):
            cells = f"{each.search_ms:.1f} | {each.beams_ms:.2f} | {each.arrays_mb:.1f} | {each.covert}"
            print(f"| {name}: {size} | {cells} |")
        above.loglog(sizes, [each.search_ms for each in costs], "o-", label="one start, converged")
        above.loglog(sizes, [each.beams_ms for each in costs], "s-", label="warm beams, certified")
        below.loglog(sizes, [each.arrays_mb for each in costs], "o-", color="C2")
        below.set_xticks(sizes, map(str, sizes))
        below.xaxis.set_minor_locator(NullLocator())
        below.set_xlabel(name)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    times[0].set_ylabel("time, ms")
    times[0].legend()
    memories[0].set_ylabel("peak of all arrays, MB")
    figure.savefig(picture, dpi=80)
