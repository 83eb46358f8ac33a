"""Where a fading channel will be during a plan's life, by linear prediction.

Fading is a sum of paths with a Doppler shift each, so x[n] ≈ Σ_i c_i·x[n − 1 − i], with the same c for
all antennas and rows. Each link's c is fitted to its recent past by least squares. Nothing rests on that
model being right: its error is that of the forecasts that could have been made a life ago.

That judges it at the measurements alone. An aliased Doppler shift is foretold just as well there, while the
channel goes elsewhere between them. No data can show that, so no forecast is made under Nyquist's rate.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import power, scaled, solve_definite
from .compiled import IN_PLACE

# A step is the usual time between two measurements. The predictor looks this many steps back,
ORDER = 8
# and at most this many ahead.
LONGEST_LEAD = 24
KEPT = ORDER + LONGEST_LEAD + 1
# The fit and its error forget by 1/e in this many steps.
_MEMORY_STEPS = 60
# Added to the normal equations' diagonal, for channels of norm 1. Noise does the same, where there is any.
_LOADING = 1e-7


class Predictor(NamedTuple):
    """For P links of norm 1, with n antennas in F rows.

    track: (P, F, kept, n), a ring with a sample for each step. Each has the phase nearest to the last.
    normal: (P, order, order + 1), the fit's normal equations beside their right side. taps: (P, order), c.
    errors: (P,), the mean square error of a forecast, for each step of its lead. path, system: scratch.
    """

    track: Complex
    normal: Complex
    taps: Complex
    errors: Real
    path: Complex
    system: Complex

    @staticmethod
    def of_shape(rows: int, links: int, antennas: int) -> "Predictor":
        shapes = (links, rows, KEPT, antennas), (links, ORDER, ORDER + 1), (links, ORDER)
        track, normal, taps = (np.zeros(shape, np.complex128) for shape in shapes)
        scratch = np.zeros((KEPT, antennas), np.complex128), np.zeros((ORDER, ORDER + 1), np.complex128)
        return Predictor(track, normal, taps, np.zeros(links), *scratch)


@IN_PLACE.step
def run_on(track: Complex, origin: int, steps: int, taps: Complex, path: Complex) -> None:
    """path[order − 1 + j]: the forecast for j steps after `origin`, for j from 0 to `steps`."""
    for n in range(path.shape[1]):
        for i in range(ORDER):
            path[i, n] = track[(origin + 1 - ORDER + i) % KEPT, n]
        for j in range(ORDER, ORDER + steps):
            path[j, n] = 0
            for i in range(ORDER):
                path[j, n] += taps[i] * path[j - 1 - i, n]


@IN_PLACE.inlined
def learn(predictor: Predictor, p: int, now: int, lead: int, learnt: int) -> bool:
    """From the sample `now`, having `learnt` from so many in a row. Returns whether forecasts may be used.

    That is once as many steps as the order have been fitted, and as many again have been judged.
    """
    track, normal, system, path = predictor.track[p], predictor.normal[p], predictor.system, predictor.path
    judged = learnt - ORDER + 1
    if judged > 0:
        squared = 0.0
        for f in range(len(track)):
            run_on(track[f], now - lead, lead, predictor.taps[p], path)
            shared = 0j
            for n in range(path.shape[1]):
                squared += power(path[ORDER - 1 + lead, n]) + power(track[f, now % KEPT, n])
                shared += path[ORDER - 1 + lead, n].conjugate() * track[f, now % KEPT, n]
            squared -= 2 * abs(shared)  # at the best common phase
        earlier = predictor.errors[p] if judged > 1 else 0.0
        error = min(max(squared / len(track), 0.0), 1.0) / lead**2
        predictor.errors[p] = earlier + (error - earlier) / min(judged, _MEMORY_STEPS)

    # The equations x[now] = Σ c_i·x[now − 1 − i], of which the last column is the right side.
    for i in range(ORDER):
        for j in range(i, ORDER + 1):
            total = scaled(1 - 1 / _MEMORY_STEPS, normal[i, j]) if learnt else 0j
            one, other = (now - 1 - i) % KEPT, (now - (j + 1) % (ORDER + 1)) % KEPT
            for f in range(len(track)):
                for n in range(path.shape[1]):
                    total += track[f, one, n].conjugate() * track[f, other, n]
            normal[i, j] = system[i, j] = total
        system[i, i] += _LOADING
    solve_definite(system, predictor.taps[p])
    return judged >= ORDER


@IN_PLACE.inlined
def foretell(
    predictor: Predictor, p: int, f: int, now: int, span: float, error: float, centre: Complex
) -> float:
    """Set the centre of a ball that holds the foretold way over `span` steps, and return its radius.

    The error e grows from 0 at the start. So on a way of the length D the centre lies towards the end, at
    the share θ where (θ·D)² = ((1 − θ)·D)² + (1 − θ)·D·e + e², which is how `both_shifts` adds the two.
    """
    path, end = predictor.path, ORDER - 1 + math.ceil(span)
    run_on(predictor.track[p, f], now, math.ceil(span), predictor.taps[p], path)
    squared = 0.0
    for n in range(len(centre)):
        last_step = path[end, n] - path[end - 1, n]
        centre[n] = path[end, n] - scaled(math.ceil(span) - span, last_step) - path[ORDER - 1, n]
        squared += power(centre[n])
    length = math.sqrt(squared)
    share = min((squared + error**2 + length * error) / (2 * squared + length * error + 1e-300), 1.0)
    for n in range(len(centre)):
        centre[n] = path[ORDER - 1, n] + scaled(share, centre[n])
    return max(share * length, error)
