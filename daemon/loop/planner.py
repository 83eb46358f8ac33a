"""The fast path, with a planner for each scheme: beams for a given pattern, and what a hold sends."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import structlog

from ...drivers.radio.link import Measurement
from ...model import Band, Complex, Estimate, InputError, Pattern, Plan, Service
from ...model.service import mean_power_w
from ...optimizer.closed_form.holds import hold
from ...optimizer.embedded.solver import EmbeddedSolver
from ...optimizer.fast_path import FastPath
from ...optimizer.realtime import RealtimeSolver
from .safety import Cause, Hold
from .setup import Setup

log = structlog.get_logger()


_CANNOT_EMBED = Hold(
    Cause.RADIO,
    'scheme = "embedded" needs a radio that sends R whenever streams are off, and this one does not '
    'declare can_embed; update the radio, or set scheme = "additive"',
)


class Planner(ABC):
    """Makes the plan or the hold for each estimate.

    last: the plan, or hold, that the radio was last given.
    served: the answer to the newest estimate, while nothing else is in the way.
    hint: a covert plan from a search or an SDP, to start the next solve on its pattern from.
    pause: called between the subbands of a descent.
    radar_leads: whether patterns go on changing in a hold, so that their times tell nothing of the streams.
    """

    radar_leads: ClassVar[bool]

    def __init__(self, setup: Setup, pause: Callable[[], None] = lambda: None) -> None:
        self._pause = pause
        self.last: Plan | None = None
        self.served: Plan | None = None
        self.hint: Plan | None = None
        self.use(setup)

    def use(self, setup: Setup) -> None:
        self._setup = setup
        if self.last is not None:
            self.last = _within_power(self.last, setup.service)

    @property
    def sensing_only(self) -> bool:
        """Whether holds are free to serve the radar."""
        return True

    def infeasible_for_s(self, now: float) -> float:
        """For how long no covert beams have been found."""
        return 0.0

    @abstractmethod
    def screen(self, message: Measurement) -> tuple[Measurement, Hold | None]:
        """The message as it is planned for, and why it may get no covert plan; or an InputError."""

    @abstractmethod
    def serve(
        self, estimate: Estimate | Band, pattern: Pattern, now: float, validity_s: float = math.inf
    ) -> Plan:
        """A covert plan, or else a hold whose reason says who is in the way."""

    def refined(self, now: float | None, validity_s: float = math.inf) -> Plan | None:
        """A plan that betters the one `served`, if there is one. With a `now`, only if it is time to try."""
        return None

    @abstractmethod
    def hold(self, estimate: Estimate | Band, pattern: Pattern, reason: str) -> Plan:
        """What is sent for this estimate with no streams."""

    @abstractmethod
    def incumbent(self, searched: Estimate | None, pattern: Pattern | None) -> Plan | None:
        """The plan that a search on this estimate has to beat, if there is one."""

    @property
    @abstractmethod
    def yardstick(self) -> Plan | None:
        """The newest plan from which trials of patterns may learn how well the latched one does."""

    def try_beams(self, plan: Plan) -> None:
        """Covert beams were found for the pattern on hold, so the next step solves again from them."""
        if self.served is not None and not self.served.covert and plan.pattern is self.served.pattern:
            self.hint = plan
            self.served = None

    def sent(self, plan: Plan) -> None:
        """This plan or hold went to the radio."""
        self.last = plan


class AdditivePlanner(Planner):
    """Keeps the artificial noise of the last covert plan through every hold."""

    radar_leads = False

    def __init__(self, setup: Setup, pause: Callable[[], None] = lambda: None) -> None:
        self._noise: Complex | None = None
        self._infeasible_since: float | None = None
        super().__init__(setup, pause)

    def use(self, setup: Setup) -> None:
        super().use(setup)
        self._fast_path = FastPath(setup.stack, setup.service, self._pause)
        if self._noise is not None and _share_allowed(self._noise, setup.service) < 1:
            self._noise = None  # the new power limit outranks keeping it unchanged

    def screen(self, message: Measurement) -> tuple[Measurement, Hold | None]:
        self._setup.service.needed_rates(message.estimate.users)
        doubt = message.doubt
        return message, Hold(Cause.WARDENS, f"the radio says: {doubt}") if doubt else None

    def incumbent(self, searched: Estimate | None, pattern: Pattern | None) -> Plan | None:
        return self.served

    @property
    def yardstick(self) -> Plan | None:
        return self.served

    @property
    def sensing_only(self) -> bool:
        """Whether there is no artificial noise to keep, so that holds are free to serve the radar."""
        return self._noise is None

    def infeasible_for_s(self, now: float) -> float:
        return 0.0 if self._infeasible_since is None else now - self._infeasible_since

    def serve(
        self, estimate: Estimate | Band, pattern: Pattern, now: float, validity_s: float = math.inf
    ) -> Plan:
        hint = self.hint if self.hint is not None and self.hint.pattern is pattern else None
        budget_ms = self._setup.fast_budget_ms(*estimate.row_axis, validity_s=validity_s)
        noise = self._noise_for(estimate)
        plan = self._fast_path.beams(estimate, pattern, budget_ms, now, hint, noise)
        if not plan.covert and hint is not None and _same_parties(hint.estimate, estimate):
            as_found = Plan(estimate, pattern, hint.beams, self._setup.service)
            plan = as_found if as_found.covert else plan
        if plan.covert:
            self._infeasible_since = None
            self.hint = None if hint else self.hint
            return plan
        if self._infeasible_since is None:
            self._infeasible_since = now
        if (
            self._noise is not None
            and self.infeasible_for_s(now) >= self._setup.config.control.sensing_only_after_s
        ):
            self._noise = None
            log.info("sensing_only", infeasible_for_s=self.infeasible_for_s(now))
            return self.hold(estimate, pattern, plan.reason)
        return plan

    def refined(self, now: float | None, validity_s: float = math.inf) -> Plan | None:
        return self.served and self._fast_path.refined(
            self.served, self._setup.fast_budget_ms(1, validity_s), now
        )

    def hold(self, estimate: Estimate | Band, pattern: Pattern, reason: str) -> Plan:
        """The last covert plan's R0 goes on unscaled: a warden would notice any change of its level."""
        return hold(estimate, pattern, self._setup.service, reason, self._noise_for(estimate))

    def _noise_for(self, estimate: Estimate | Band) -> Complex | None:
        """If the radio has cut the band into other subbands, each takes the R0 of its frequency."""
        if self._noise is None or self._noise.shape[:-2] == estimate.row_axis:
            return self._noise
        (subbands,) = estimate.row_axis
        lit = self._noise[self._noise.any(axis=(1, 2))]  # the new subbands need not have the old guard bands
        noise = lit[(2 * np.arange(subbands) + 1) * len(lit) // (2 * subbands)]
        return noise * (mean_power_w(self._noise) / mean_power_w(noise))

    def sent(self, plan: Plan) -> None:
        super().sent(plan)
        if plan.covert:
            self._noise = plan.beams.R0 if plan.beams.R0.any() else None


class EmbeddedPlanner(Planner):
    """Each estimate gets one plan, in a hold too, and a hold is that plan with its streams left to the noise.

    So R is the same, and comes at about the same time, whether streams are on or off.
    """

    radar_leads = True

    def use(self, setup: Setup) -> None:
        super().use(setup)
        self._solver = EmbeddedSolver(setup.service, exact=False)
        self._radar_alone = RealtimeSolver(setup.stack, setup.scheme.search_service)
        self._newest: Plan | None = None
        self._incumbent: Plan | None = None

    def screen(self, message: Measurement) -> tuple[Measurement, Hold | None]:
        try:
            self._setup.service.needed_rates(message.estimate.users)
        except InputError as error:  # a rejection would stop the radar too, and so tell that a user has left
            return replace(message, estimate=message.estimate.of_targets()), Hold(Cause.RADIO, str(error))
        return message, None if message.can_embed else _CANNOT_EMBED

    def serve(
        self, estimate: Estimate | Band, pattern: Pattern, now: float, validity_s: float = math.inf
    ) -> Plan:
        return self._plan(estimate, pattern)

    def hold(self, estimate: Estimate | Band, pattern: Pattern, reason: str) -> Plan:
        return self._plan(estimate, pattern).held(reason)

    def incumbent(self, searched: Estimate | None, pattern: Pattern | None) -> Plan | None:
        """It is solved as the search solves its own patterns, with no users and no search beam."""
        if searched is None or pattern is None:
            return None
        if self._incumbent is None or not self._incumbent.is_for(searched, pattern):
            self._incumbent = self._radar_alone.beams(searched, pattern, self._setup.fast_budget_ms()).plan
        return self._incumbent

    @property
    def yardstick(self) -> Plan | None:
        return self._newest

    def _plan(self, estimate: Estimate | Band, pattern: Pattern) -> Plan:
        if self._newest is None or not self._newest.is_for(estimate, pattern):
            self._newest = self._solver.plan(estimate, pattern)
        return self._newest


def _within_power(plan: Plan, service: Service) -> Plan:
    """The plan, or a hold that is scaled down to the limit. That needs no estimate and no layer."""
    if (share := _share_allowed(plan.beams.when_off, service)) == 1:
        return plan
    reason = plan.reason or "the power limit was lowered"
    return Plan(plan.estimate, plan.pattern, plan.beams.scaled(share), service, reason, plan.exact)


def _share_allowed(R0: Complex, service: Service) -> float:
    """The factor that brings R0 within the power limits. One that is over them only by rounding gets 1."""
    antennas_w = R0.diagonal(axis1=-2, axis2=-1).real.reshape(-1, R0.shape[-1]).mean(axis=0)
    share = service.share_allowed(antennas_w)
    return 1.0 if share > 1 - 1e-12 else share


def _same_parties(one: Estimate | Band, other: Estimate | Band) -> bool:
    return (one.users, one.wardens) == (other.users, other.wardens)
