"""Where a fading channel will be during a plan's validity, by linear prediction.

Fading is a sum of paths with a Doppler shift each, so x[n] ≈ Σ_i c_i·x[n − 1 − i], with the same c for
all antennas and subbands. Each link's c is fitted to its recent past by least squares. Nothing rests on that
model being right: its error is that of the forecasts that could have been made a validity period ago.

That judges it at the measurements alone. An aliased Doppler shift is foretold just as well there, while the
channel goes elsewhere between them. No data can show that, so no forecast is made under Nyquist's rate.
"""

import math
from typing import Any

import numpy as np

from ..kernels.arrays import Complex
from ..kernels.hermitian import scaled, solve_definite
from ..kernels.lanes import Block, Lanes, complex_vector, each, maximum, minimum, sqrt, squared, total, within
from ..kernels.vectors import TINY, add, energy, fill, inner, put
from .compiled import IN_PLACE

# A step is the usual time between two measurements. The predictor looks this many steps back,
ORDER = 8
# and at most this many ahead. A link's track (KEPT, B, n) is a ring with a sample for each step.
LONGEST_LEAD = 24
KEPT = ORDER + LONGEST_LEAD + 1
# The fit and its error forget by 1/e in this many steps.
_MEMORY_STEPS = 60
# Added to the normal equations' diagonal, for channels of norm 1. Noise does the same, where there is any.
_LOADING = 1e-7

# normal: the fit's normal equations beside their right side. products: x[n − lag]ᴴ·x[n] for each n of the
# track. error: the mean square error of a forecast, for each step of its lead. system, weights: scratch.
PREDICTOR = np.dtype(
    [(name, np.complex128, ORDER) for name in ("taps", "weights")]
    + [(name, np.complex128, (ORDER, ORDER + 1)) for name in ("normal", "system")]
    + [("products", np.complex128, (KEPT, ORDER + 1)), ("error", np.float64)]
)


@IN_PLACE.step
def look_ahead(predictor: Any, steps: float) -> None:
    """Set the `weights` of x[n], x[n − 1], … in the forecast of x[n + steps], straight between steps."""
    weights, taps = predictor.weights, predictor.taps
    for i in range(ORDER):
        weights[i] = i == 0
    for step in range(math.ceil(steps)):
        newest, share = weights[0], min(steps - step, 1.0)
        for i in range(ORDER):
            ahead = newest * taps[i] + (weights[i + 1] if i + 1 < ORDER else 0j)
            weights[i] += scaled(share, ahead - weights[i])


@IN_PLACE.step
def foretell(vector: Block, track: Block, origin: int, b: int, weights: Complex) -> None:
    """vector = Σ_i weights[i]·track[origin − i], the linear prediction for the block b."""
    fill(vector, 0.0)
    for i in range(ORDER):
        add(vector, each(weights[i]), track[(origin - i) % KEPT, b])


@IN_PLACE.step
def learn(predictor: Any, track: Block, subbands: int, now: int, steps: int, lead: int, learnt: int) -> bool:
    """From the sample `now`, having `learnt` from so many in a row. Returns whether forecasts may be used.

    That is once as many steps as the order have been fitted, and as many again have been judged.
    """
    foretold, judged = complex_vector(track.shape[2]), learnt - ORDER + 1
    if judged > 0:
        look_ahead(predictor, float(lead))
        weights, squares = predictor.weights, each(0.0)
        for b in range(track.shape[1]):
            came = track[now % KEPT, b]
            foretell(foretold, track, now - lead, b, weights)
            at_best_phase = energy(foretold) + energy(came) - 2 * sqrt(squared(inner(foretold, came)))
            squares += within(subbands, b) * at_best_phase
        earlier = predictor.error if judged > 1 else 0.0
        error = min(max(total(squares) / subbands, 0.0), 1.0) / lead**2
        predictor.error = earlier + (error - earlier) / min(judged, _MEMORY_STEPS)

    products, normal, system = predictor.products, predictor.normal, predictor.system
    for n in range(now - (min(steps - 1, ORDER) if learnt else ORDER), now + 1):
        for lag in range(ORDER + 1):
            product = each(0j)
            for b in range(track.shape[1]):
                product += within(subbands, b) * inner(track[(n - lag) % KEPT, b], track[n % KEPT, b])
            products[n % KEPT, lag] = total(product)
    # The equations x[now] = Σ c_i·x[now − 1 − i], of which the last column is the right side.
    for i in range(ORDER):
        for j in range(i, ORDER + 1):
            newest = (
                products[(now - 1 - i) % KEPT, j - i].conjugate()
                if j < ORDER
                else products[now % KEPT, i + 1]
            )
            normal[i, j] = system[i, j] = newest + (
                scaled(1 - 1 / _MEMORY_STEPS, normal[i, j]) if learnt else 0j
            )
        system[i, i] += _LOADING
    solve_definite(system, predictor.taps)
    return judged >= ORDER


@IN_PLACE.step
def centre_of_way(track: Block, now: int, b: int, weights: Complex, error: float, centre: Block) -> Lanes:
    """Set the centre of a ball that holds the way to a forecast, and return its radius.

    The error e grows from 0 at the start. So on a way of the length D the centre lies towards the end, at
    the share θ where (θ·D)² = ((1 − θ)·D)² + (1 − θ)·D·e + e², which is how the radii add two shifts.
    """
    foretell(centre, track, now, b, weights)
    add(centre, each(-1.0), track[now % KEPT, b])
    length = sqrt(energy(centre))
    share = minimum((length * (length + error) + error**2) / (length * (2 * length + error) + TINY), 1.0)
    put(centre, share, centre)
    add(centre, each(1.0), track[now % KEPT, b])
    return maximum(share * length, error)
