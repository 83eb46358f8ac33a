"""Embedded plans for a given pattern: first the radar's R, and then the users' shares of it."""

import numpy as np

from ...model import Band, Beams, Estimate, Pattern, Plan, Real, Service
from .radar import RadarDesigner
from .sharing import Sharing

# Where a user's `min_rate` is not certified, the shares are changed at most this often, and aim this much
# higher than it needs.
_RETRIES = 3
_MARGIN = 1.05


class EmbeddedSolver:
    """Use one per thread. Unless it has to be `exact`, measured channels are certified by bounds."""

    def __init__(self, service: Service, exact: bool = True) -> None:
        self._service = service
        self._radar = RadarDesigner(service)
        self._exact = exact

    def plan(self, estimate: Estimate | Band, pattern: Pattern) -> Plan:
        """The least rate is as high as it can be made, after every `min_rate` that can be certified."""
        band = estimate.through(pattern)
        R, u = self._radar.design(band)

        def certified(w: np.ndarray, R0: np.ndarray) -> Plan:
            beams = Beams.of(estimate.row_axis, w, R0, u, R)
            return Plan(estimate, pattern, beams, self._service, exact=self._exact or estimate is not band)

        if not band.users:
            return certified(np.zeros((band.rows, 0, R.shape[2]), complex), R)
        sharing = Sharing(band, R, self._service)
        min_rates = self._service.min_rates(band.users)
        weights = _first_weights(sharing.alone, min_rates)
        best = last = certified(*sharing.beams(weights))
        for _ in range(_RETRIES):
            if (
                not last.certificate.shortfalls
                or (factors := _towards(min_rates, last.certificate.rate)) is None
            ):
                break
            weights = weights * factors
            last = certified(*sharing.beams(weights))
            best = min(best, last, key=lambda plan: len(plan.certificate.shortfalls))
        return best


def _first_weights(alone: Real, min_rates: Real) -> Real:
    """Equal rates are the aim, but not with a user who would be under its `min_rate` even if it were alone.

    Evening that one out would take the band from all the others. It gets about an equal part of the band.
    """
    within_reach = alone >= min_rates
    if all(within_reach.tolist()):
        return np.ones(len(alone))
    reference = alone[within_reach].min() if within_reach.any() else alone.max()
    return np.where(within_reach | (alone == 0), 1.0, np.minimum(alone / (reference or 1.0), 1.0))


def _towards(min_rates: Real, rates: Real) -> Real | None:
    """(K,): factors on the users' rates that would meet every `min_rate`; None if none are needed or exist.

    A rate is about proportional to the user's part of the band, so the factors keep a mean of 1. A user with
    no certified rate at all cannot be helped by that, and keeps its part.
    """
    needs = np.divide(_MARGIN * min_rates, rates, out=np.ones(len(rates)), where=rates > 0)
    if needs.mean() > 1 or not np.any((rates > 0) & (rates < min_rates)):
        return None
    # Those who need most get that, and the others share the rest alike.
    given = np.append(0.0, np.cumsum(np.sort(needs)[:0:-1]))
    return np.maximum(needs, np.min((len(needs) - given) / np.arange(len(needs), 0, -1)))
