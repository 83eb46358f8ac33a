"""The fast path: beams for a given pattern, and what a hold goes on sending."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import structlog

from ...model import Band, Complex, Estimate, Pattern, Plan, Service
from ...model.service import mean_power_w
from ...optimizer.realtime import RealtimeSolver
from .setup import Setup

log = structlog.get_logger()


class Planner:
    """last: the plan, or hold, that the radio was last given.
    served: the answer to the newest estimate, while nothing else is in the way.
    hint: a covert plan from a search or an SDP, to start the next solve on its pattern from.
    pause: called between the rows of a band.
    """

    def __init__(self, setup: Setup, pause: Callable[[], None] = lambda: None) -> None:
        self._pause = pause
        self.last: Plan | None = None
        self.served: Plan | None = None
        self.hint: Plan | None = None
        self._start: Plan | None = None
        self._mask: Complex | None = None
        self._infeasible_since: float | None = None
        self.use(setup)

    def use(self, setup: Setup) -> None:
        self._setup = setup
        self._solver = RealtimeSolver(setup.stack, setup.service, pause=self._pause)
        if self._mask is not None and _share_allowed(self._mask, setup.service) < 1:
            self._mask = None  # the new power limit outranks an unchanged mask
        if self.last is not None:
            self.last = _within_power(self.last, setup.service)

    @property
    def sensing_only(self) -> bool:
        """Whether there is no mask to keep, so that holds are free to serve the radar."""
        return self._mask is None

    def infeasible_for_s(self, now: float) -> float:
        return 0.0 if self._infeasible_since is None else now - self._infeasible_since

    def serve(
        self, estimate: Estimate | Band, pattern: Pattern, now: float, life_s: float = math.inf
    ) -> Plan:
        """A covert plan, or else a hold whose reason says who is in the way."""
        hint = self.hint if self.hint is not None and self.hint.pattern is pattern else None
        budget_ms = self._setup.fast_budget_ms(*estimate.row_axis, life_s=life_s)
        mask = self._mask_for(estimate)
        plan = self._solver.beams(estimate, pattern, budget_ms, hint or self._start, held_R0=mask).plan
        if not plan.covert and hint is not None and _same_parties(hint.estimate, estimate):
            as_found = Plan(estimate, pattern, hint.beams, self._setup.service)
            plan = as_found if as_found.covert else plan
        if plan.covert:
            self._start, self._infeasible_since = plan, None
            self.hint = None if hint else self.hint
            return plan
        if self._infeasible_since is None:
            self._infeasible_since = now
        if (
            self._mask is not None
            and self.infeasible_for_s(now) >= self._setup.config.control.sensing_only_after_s
        ):
            self._mask = None
            log.info("sensing_only", infeasible_for_s=self.infeasible_for_s(now))
            return self.hold(estimate, pattern, plan.reason)
        return plan

    def try_beams(self, plan: Plan) -> None:
        """Covert beams were found for the pattern on hold, so the next step solves again from them."""
        if self.served is not None and not self.served.covert and plan.pattern is self.served.pattern:
            self.hint = plan
            self.served = None

    def hold(self, estimate: Estimate | Band, pattern: Pattern, reason: str) -> Plan:
        """The last covert plan's R0 goes on unscaled: a warden would notice any change of its level."""
        return self._solver.hold(estimate, pattern, reason, self._mask_for(estimate))

    def _mask_for(self, estimate: Estimate | Band) -> Complex | None:
        """If the radio has cut the band into other rows, each takes the mask of its frequency."""
        if self._mask is None or self._mask.shape[:-2] == estimate.row_axis:
            return self._mask
        (rows,) = estimate.row_axis
        mask = self._mask[(2 * np.arange(rows) + 1) * len(self._mask) // (2 * rows)]
        return mask * (mean_power_w(self._mask) / mean_power_w(mask))

    def sent(self, plan: Plan) -> None:
        self.last = plan
        if plan.covert:
            self._mask = plan.beams.R0 if plan.beams.R0.any() else None


def _within_power(plan: Plan, service: Service) -> Plan:
    """The plan, or a hold with its mask scaled down to the limit. That needs no estimate and no layer."""
    if (share := _share_allowed(plan.beams.R0, service)) == 1:
        return plan
    beams = replace(plan.beams, R0=plan.beams.R0 * share)
    return Plan(plan.estimate, plan.pattern, beams, service, plan.reason or "the power limit was lowered")


def _share_allowed(R0: Complex, service: Service) -> float:
    """A mask that uses its limit to the last bit is within it."""
    antennas_w = R0.diagonal(axis1=-2, axis2=-1).real.reshape(-1, R0.shape[-1]).mean(axis=0)
    share = service.share_allowed(antennas_w)
    return 1.0 if share > 1 - 1e-12 else share


def _same_parties(one: Estimate | Band, other: Estimate | Band) -> bool:
    return (one.users, one.wardens) == (other.users, other.wardens)
