"""How far a plan is from failing, in terms that an operator can act on."""

import numpy as np
from numpy.typing import NDArray

from .arrays import Real
from .detection import dep_exact
from .plan import Plan
from .worst_case import ratio_minimum

MAX_HEADROOM = 100.0


def error_headroom(plan: Plan) -> Real:
    """(Q,): the factor by which each warden's channel error may exceed its radius while the exact DEP
    stays at or above 1 − ε. It is found from below to 0.1%, and lies between 1 and MAX_HEADROOM.

    The optimizer spends nearly all of the DEP margin, so the margin says little about this.
    """
    estimate, service, triangle = plan.estimate, plan.service, plan.pattern.triangle
    streams = triangle @ plan.beams.w.T
    covert = streams @ streams.conj().T
    mask = triangle @ plan.beams.R0 @ triangle.conj().T
    centres = estimate.a @ plan.pattern.basis.conj()

    def hidden(factors: Real) -> NDArray[np.bool_]:
        balls = zip(centres, estimate.a_radius * factors, strict=True)
        excess = np.abs([ratio_minimum(-covert, mask, service.warden_noise_w, *ball) for ball in balls])
        return dep_exact(excess, service.warden_samples) >= 1 - service.covertness

    high = np.full(estimate.wardens, MAX_HEADROOM)
    low = np.where(hidden(high), high, 1.0)
    for _ in range(13):
        middle = np.sqrt(low * high)
        safe = hidden(middle)
        low, high = np.where(safe, middle, low), np.where(safe, high, middle)
    return low
