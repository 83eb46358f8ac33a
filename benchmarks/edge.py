"""How far the descent reaches beyond the closed form: the highest `min_rate` for which each finds beams."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.model import Band, Geometry, Service, Stack
from isaccd.optimizer.closed_form.additive import AdditiveDesigner
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots

GEOMETRY = Geometry(convention="physical")
SCENES = 5
# The radii, as shares of the channels' norms.
DRIFTS = (0.03, 0.12)
SUBBAND_HZ = 4e5
BUDGET_MS = 250.0


def highest_rate(serves: Callable[[Service], bool]) -> float:
    """By bisection on a logarithmic scale, to 4%."""
    low, high = 1e-3, 8.0
    while high > 1.04 * low:
        rate = math.sqrt(low * high)
        low, high = (rate, high) if serves(Service(min_rate=rate)) else (low, rate)
    return low


def by_closed_form(band: Band, service: Service) -> bool:
    """Its prices carry over from one estimate to the next, so it gets three."""
    designer = AdditiveDesigner(service)
    return any(designer.attempt(band, band.pattern, math.inf).plan.covert for _ in range(3))


def by_descent(band: Band, stack: Stack, service: Service) -> bool:
    return RealtimeSolver(stack, service).beams(band, band.pattern, BUDGET_MS).plan.covert


def report() -> None:
    print("\n| Subbands | Descent ÷ closed form: least | Median | Most |\n|---|---|---|---|")
    for subbands in (1, 4, 48):
        ratios, pilots = [], Pilots(SUBBAND_HZ * subbands, subbands)
        for seed, drift in product(range(SCENES), DRIFTS):
            stack, rng = flawed_stack(GEOMETRY, seed=seed), np.random.default_rng(seed)
            pattern = stack.pattern(rng.integers(8, size=stack.shape))
            parties = make_measured(**pilots.measure(make_multipath_world(GEOMETRY, seed), pattern, 0.0, rng))
            band = snapshot_band(parties, pattern, 0.999, pilots.bandwidth_hz, drift=drift)
            descended = highest_rate(partial(by_descent, band, stack))
            ratios.append(descended / highest_rate(partial(by_closed_form, band)))
        print(f"| {subbands} | {min(ratios):.2f} | {np.median(ratios):.2f} | {max(ratios):.2f} |", flush=True)
