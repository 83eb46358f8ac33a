"""The best plan of a search so far, and the time that is left to find a better one."""

import math
import time
from collections.abc import Callable

from ....model import Beams, Complex, Estimate, Pattern, Plan, Service
from ...solution import Stop
from ..beams.beam_solver import (
    CERTIFICATES_KEPT,
    Attempt,
    BeamSolver,
    certification_s,
    rank_of,
    violations_of,
)
from ..compiled import now
from ..descent.design import Design
from ..descent.problem import served_users

# A step of an attempt may take this share of the time that is left, so that the later steps get some too.
STEP_SHARE = 0.6
# A search ends after this many attempts in a row that gain nothing.
_PATIENCE = 40
# The certificate is less strict than a design's bounds, but not by more than this violation g.
_WORTH_CERTIFYING = 0.5
# A miss by less than this violation does not show that a scene is infeasible, since other starts have met the
# constraints from there. So it uses up only this share of an attempt's patience.
_WITHIN_REACH = 2.0
_IDLE_WITHIN_REACH = 0.01
# No attempt is begun with less time than this many certificates take. Even one that is cut short passes
# through the stack several times.
_SHORTEST_ATTEMPT = 8.0


class Incumbent:
    """Certifies each pattern that takes the lead at once, and keeps time in hand for the last one.

    trace: the time and the dB of each covert plan that led.
    """

    def __init__(self, estimate: Estimate, service: Service, deadline: float) -> None:
        self.trace: list[tuple[float, float]] = []
        self._estimate, self._service, self._deadline = estimate, service, deadline
        self._users, self._beam_solver = served_users(estimate, service), BeamSolver(service)
        self._best: Attempt | None = None
        self._merit, self._idle = math.inf, 0.0
        # Costs are in processor time, so that one long wait for the processor does not end the search.
        self._born_s, self._overhead_s = time.thread_time(), 0.0

    @property
    def covert(self) -> bool:
        return self._best is not None and self._best.plan.covert

    @property
    def near_miss(self) -> bool:
        """Whether the best plan is not covert, but so nearly that it is worth going on from."""
        if self._best is None or self.covert:
            return False
        return violations_of(self._best.plan, self._users).max(initial=0.0) < _WORTH_CERTIFYING

    def note_set_up(self, antennas: int) -> None:
        """Until one is measured, the search's set-up tells how long a certification takes on this machine."""
        self._overhead_s = max(time.thread_time() - self._born_s, certification_s(self._estimate, antennas))

    def until(self, share: float) -> float:
        """The deadline of a step that may take this share of the time before the last certification."""
        return now() + share * self._left_s(CERTIFICATES_KEPT)

    def wants_more(self) -> bool:
        if self._best is None:
            return True
        covert, sinr = rank_of(self._best.plan)
        return self._idle < _PATIENCE and not (covert and sinr == math.inf) and not self._late()

    def open_with(self, pattern: Pattern, beams: Beams) -> None:
        """Begin with the pattern in use, so that the result is never worse."""
        self._take(self._beam_solver.attempt(self._estimate, pattern, self.until(STEP_SHARE), beams))

    def resume(self, design: Design) -> Complex:
        """Put the best plan's beams into a design, and return its atoms' responses."""
        assert self._best is not None
        beams = self._best.plan.beams
        u = self._best.plan.pattern.mirrored(beams.u)
        design.start_from(beams.w[self._users], beams.R0, u, self._service.max_power_w)
        design.multipliers[:] = self._best.multipliers
        return self._best.plan.pattern.coefficients

    def offer(self, design: Design, pattern: Callable[[], Pattern]) -> None:
        """Certify the design's pattern if it looks better than all before it."""
        self._idle += _IDLE_WITHIN_REACH if not self.covert and design.violation < _WITHIN_REACH else 1
        if self.covert and (design.merit >= self._merit or self._left_s(1.0) < 0):
            return
        if self._best is not None and not self.covert and design.violation > _WORTH_CERTIFYING:
            return
        began_s = time.thread_time()
        beams = design.beams(self._users, self._estimate.users, self._service.max_power_w)
        offered = pattern()
        beams = Beams(beams.w, beams.R0, offered.mirrored(beams.u))
        deadline = now() + self._left_s(1.0)
        attempt = self._beam_solver.attempt(self._estimate, offered, deadline, beams, design.multipliers)
        self._overhead_s = (self._overhead_s + time.thread_time() - began_s - attempt.descent_s) / 2
        if self._best is None or not self.covert or rank_of(attempt.plan) > rank_of(self._best.plan):
            self._merit = design.merit
            self._take(attempt)

    def result(self) -> tuple[Plan, Stop]:
        assert self._best is not None
        if self.covert:
            return self._best.plan, Stop.BUDGET if self._late() else Stop.CONVERGED
        hold = self._beam_solver.give_up(self._best)
        return hold, Stop.BUDGET if self._best.stop is Stop.BUDGET else Stop.INFEASIBLE

    def _take(self, attempt: Attempt) -> None:
        self._best = attempt
        if attempt.plan.covert:
            self._idle = 0
            self.trace.append((now(), attempt.plan.certificate.worst_sinr_db))

    def _left_s(self, certifications: float) -> float:
        """Without a covert plan, time must be kept for a hold as well."""
        return self._deadline - now() - self._overhead_s * (certifications + (not self.covert))

    def _late(self) -> bool:
        return self._left_s(_SHORTEST_ATTEMPT) < 0
