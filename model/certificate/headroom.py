"""How far a plan is from failing, in terms that an operator can act on."""

import numpy as np
from numpy.typing import NDArray

from ...kernels.arrays import Real
from ..band import spread_subbands
from ..service import Beams
from .bounds import bounded_cases
from .detection import dep_exact
from .plan import Plan
from .worst_subbands import worst_cases

MAX_HEADROOM = 100.0
_SAMPLED_SUBBANDS = 4
# Each halves the logarithm of the interval, which after these is 0.06% wide.
_BISECTIONS = 13


def error_headroom(plan: Plan) -> Real:
    """(Q,): the factor by which each warden's channel error may exceed its radius while the exact DEP
    stays at or above 1 − ε. It is found from below to 0.1%, and lies between 1 and MAX_HEADROOM.

    The optimizer spends nearly all of the DEP margin, so the margin says little about this. A few subbands
    stand for a wide band, which makes this an estimate there. A plan with bounds gets it by bounds.
    Embedded streams rest on no warden's
    channel, so they have the most.
    """
    if plan.service.embedded:
        return np.full(plan.band.wardens, MAX_HEADROOM)
    subbands, service = spread_subbands(plan.band.rows, _SAMPLED_SUBBANDS), plan.service
    band = plan.band.of_rows(subbands).arrays
    beams = Beams(*(part[subbands] for part in plan.beams.by_row()))
    band = band._replace(h=band.h[:, :0].copy(), h_radius=band.h_radius[:, :0].copy())

    def hidden(factors: Real) -> NDArray[np.bool_]:
        wider = band._replace(a_radius=band.a_radius * factors)
        if plan.certificate.exact:
            excess = worst_cases(wider, *beams.by_row(), service.levels, True)[3]
        else:
            excess = bounded_cases(wider, *beams.by_row(), service.levels, False, False)[3]
        return dep_exact(excess, service.warden_samples) >= 1 - service.covertness

    high = np.full(plan.band.wardens, MAX_HEADROOM)
    low = np.where(hidden(high), high, 1.0)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        safe = hidden(middle)
        low, high = np.where(safe, middle, low), np.where(safe, high, middle)
    return low
