"""Additive beams for a latched pattern, as the control loop wants them: the first covert ones, and soon.

The closed form comes first. The descent takes over where that finds nothing, and may better a single subband
once its plan is on air. Over several subbands the closed form is the better of the two, since it lets cheap
subbands make up for dear ones.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from ..model import Band, Complex, Estimate, Pattern, Plan, Service, Stack
from .closed_form.additive import AdditiveDesigner, ClosedFormAttempt
from .closed_form.holds import hold
from .realtime import RealtimeSolver
from .realtime.beams.beam_solver import certification_s, rank_of
from .realtime.beams.diagnosis import obstacle
from .realtime.beams.isotropic import with_isotropic_noise
from .realtime.descent.problem import served_users

# The closed form's share of a budget.
_CLOSED_FORM_SHARE = 0.5
# A second plan for one estimate is sent if it gains this much.
_WORTH_SENDING_DB = 0.25
# After a descent the next waits for so many times as long as it took: one that bettered a plan, one that did
# not, and one that found no covert beams. So they take a bounded share of the loop's time.
_REST_AFTER_GAIN = 3
_REST_AFTER_NONE = 100
_REST_AFTER_FAILURE = 10


class FastPath:
    """Use one per thread. `now` is on any clock. pause: called between the subbands of a descent."""

    def __init__(self, stack: Stack, service: Service, pause: Callable[[], None] = lambda: None) -> None:
        self._service = service
        self._designer = AdditiveDesigner(service)
        self._descent = RealtimeSolver(stack, service, pause=pause)
        self._descended: Plan | None = None
        self._unrefined: Plan | None = None
        self._pattern: Pattern | None = None
        self._refines_at = self._descends_at = -math.inf

    def beams(
        self,
        estimate: Estimate | Band,
        pattern: Pattern,
        budget_ms: float,
        now: float = 0.0,
        hint: Plan | None = None,
        held_R0: Complex | None = None,
    ) -> Plan:
        """A covert plan, or else a hold that says who is in the way, with `held_R0` as its R0 if given.

        hint: covert beams for this pattern on another estimate, from which a descent may start.
        """
        began = time.perf_counter()
        if pattern is not self._pattern:
            self._pattern, self._refines_at, self._descends_at = pattern, -math.inf, -math.inf
        self._descended = hint or self._descended
        attempt = self._designer.attempt(estimate, pattern, _CLOSED_FORM_SHARE * budget_ms / 1e3)
        plan, one_subband = attempt.plan, estimate.row_axis in ((), (1,))
        self._unrefined = plan if plan.covert and one_subband and estimate.wardens else None
        if plan.covert:
            return plan if estimate.wardens else with_isotropic_noise(plan)

        left_s = budget_ms / 1e3 - (time.perf_counter() - began)
        too_large = not one_subband and left_s < certification_s(estimate, pattern.G.shape[1])
        if too_large or (now < self._descends_at and hint is None):
            return self._give_up(attempt, held_R0)
        found = self._descent.beams(
            estimate, pattern, max(left_s, 0.0) * 1e3, self._descended, held_R0=held_R0
        )
        if found.plan.covert:
            self._descended = found.plan
        else:
            self._descends_at = now + (1 + _REST_AFTER_FAILURE) * found.solve_ms / 1e3
        return found.plan

    def refined(self, plan: Plan, budget_ms: float, now: float | None = None) -> Plan | None:
        """A better plan than the last of `beams`, if the descent finds one. With a `now`, only when due."""
        if plan is not self._unrefined or (now is not None and now < self._refines_at):
            return None
        self._unrefined = None
        start = self._descended if self._descended and self._descended.pattern is plan.pattern else plan
        found = self._descent.beams(plan.estimate, plan.pattern, budget_ms, start)
        self._descended = found.plan if found.plan.covert else None
        better = found.plan.covert and rank_of(found.plan)[1] > rank_of(plan)[1] * 10 ** (
            _WORTH_SENDING_DB / 10
        )
        if now is not None:
            self._refines_at = (
                now + (1 + (_REST_AFTER_GAIN if better else _REST_AFTER_NONE)) * found.solve_ms / 1e3
            )
        return found.plan if better else None

    def _give_up(self, attempt: ClosedFormAttempt, R0: Complex | None) -> Plan:
        closest, costs = attempt.plan, self._designer.blame()
        users = closest.estimate.users
        costs = np.concatenate([costs[served_users(closest.estimate, self._service)], costs[users:]])
        reason = obstacle(closest, costs, attempt.out_of_time)
        return hold(closest.estimate, closest.pattern, self._service, reason, R0)


def best_beams(band: Band, stack: Stack, service: Service, budget_ms: float) -> Plan:
    """What the loop would come to on these channels, given this time."""
    fast_path = FastPath(stack, service)
    plan = fast_path.beams(band, band.pattern, budget_ms)
    return fast_path.refined(plan, budget_ms) or plan
