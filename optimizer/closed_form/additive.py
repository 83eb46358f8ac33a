"""Additive plans in closed form, for one estimate after another."""

import math
import time
from typing import NamedTuple

import numpy as np

from ...kernels.lanes import WIDTH
from ...model import Band, Beams, Estimate, Pattern, Plan, Real, Service
from ..antennas import ANTENNA_ROUNDS, AntennaLimits
from .passes import DesignTargets, PriceState, Workspace, design

# The most passes once there are covert beams: for a new pattern, and later for a band of one block, where
# they cost next to nothing. A wider band gets one, and the next estimate goes on from there.
_FIRST_POLISHING = 8
_NARROW_POLISHING = 4
# While there are none, the clock is read after so many passes, and at most so often.
_SEARCHING = 4
_LOOKS = 6
# The distortion is that of the last pass's beams, so with any the users are given this much more.
_DISTORTION_MARGIN = 1.01


class ClosedFormAttempt(NamedTuple):
    """A certified plan, which may have failed."""

    plan: Plan
    out_of_time: bool


class AdditiveDesigner:
    """Keeps the prices of the last plan, and its working arrays. Use one per thread."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._antennas = AntennaLimits(service)
        self._shapes: tuple[tuple[int, ...], ...] = ()
        self._pattern: Pattern | None = None

    def attempt(self, estimate: Estimate | Band, pattern: Pattern, budget_s: float) -> ClosedFormAttempt:
        """It ends with the first covert plan, or once the budget is over.

        Measured channels are certified by bounds. Where those fail for one subband, it may yet pass exactly.
        """
        deadline, band = time.perf_counter() + budget_s, estimate.through(pattern)
        polishing = self._prepare(band)
        (subbands, users, _), _, (_, antennas), _ = self._shapes
        for look in range(_LOOKS + ANTENNA_ROUNDS * self._antennas.binding, 0, -1):
            w, u = np.empty((subbands, users, antennas), complex), np.empty(self._receivers, complex)
            R0, seen = np.empty((subbands, antennas, antennas), complex), self._antennas.seen(band).arrays
            excess, stuck = design(
                seen, self._terms, self._memory, self._room, polishing, _SEARCHING, w, R0, u
            )
            if not band.wardens and w.any():  # nobody to hide from, so the streams take the whole budget
                w *= math.sqrt(self._terms.power_w * subbands / np.vdot(w, w).real)
            beams = self._antennas.sent(Beams.of(estimate.row_axis, w, R0, u))
            late = time.perf_counter() > deadline
            last = look == 1 or (stuck and excess > 1) or late
            if last or (excess <= 1 and (self._antennas.settled or polishing < _FIRST_POLISHING)):
                exact = estimate is not band or (subbands == 1 and excess > 1)
                plan = Plan(estimate, pattern, beams, self._service, exact=exact)
                if last or plan.covert:
                    return ClosedFormAttempt(plan, late and not stuck)
        raise AssertionError("the last look returns")

    def blame(self) -> Real:
        """(K + Q,): the power that each user's and each warden's promise cost in the last attempt."""
        users = len(self._terms.rates)
        costs = (self._memory.prices * self._room.heard[:, 1, :, users] ** 2).mean(axis=(0, 2))
        costs[users:] *= self._terms.limit
        return costs

    def _prepare(self, band: Band) -> int:
        """Returns the most passes for polishing."""
        arrays = band.arrays
        shapes = arrays.h.shape, arrays.left.shape, arrays.tx.shape, arrays.rx.shape
        if shapes != self._shapes:
            service = self._antennas.service
            rates = service.min_rates(band.users) * (_DISTORTION_MARGIN if service.tx_evm else 1.0)
            # The bound on the DEP is never negative, so a covertness of 1 asks for nothing.
            watching = band.wardens if service.covertness < 1 else 0
            pooled, power_w = service.wardens_pool and watching > 1, float(service.max_power_w)
            self._terms = DesignTargets(
                service.levels, power_w, service.max_excess_ratio, watching, pooled, rates
            )
            self._shapes, self._pattern, self._room = shapes, None, Workspace.for_(band.arrays)
            self._receivers = band.rows, band.wardens, band.rx.shape[1]
        if band.pattern is not self._pattern or not math.isfinite(sum(self._memory.levels.tolist())):
            self._pattern, self._memory = band.pattern, PriceState.fresh(band.arrays, self._terms)
            return _FIRST_POLISHING
        return _NARROW_POLISHING if band.rows <= WIDTH else 1
