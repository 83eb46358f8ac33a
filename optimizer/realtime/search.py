"""The search for a pattern: attempts from fresh starts and from the best so far, until time is up."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model import Estimate, Pattern, Plan, Service, Stack
from ..solution import Stop
from .alphabet import Alphabet
from .compiled import now
from .design import Design
from .optics import Optics
from .problem import make_problem, mask_rank, served_users
from .refinement import Refinement
from .relaxation import Relaxation
from .transmit import FIRST_PRICE, TOLERANCE, Attempt, Transmitter

P = dict(heat=0.05, steps=3, reheat=0.1, resteps=10, every=3, near=0.07, rtol=1e-2, fresh=1)
# The search ends after this many attempts in a row that gain nothing, with a covert plan and without.
_PATIENCE, _PATIENCE_WITHOUT_A_PLAN = 40, 8


@dataclass(frozen=True)
class Hardware:
    """A stack with what is prepared of it once."""

    stack: Stack
    optics: Optics
    alphabet: Alphabet | None


def rank_of(plan: Plan) -> tuple[bool, float]:
    """Higher is better. A target with no echo at all must not hide what the others gain."""
    sinr = plan.certificate.sensing_sinr[plan.estimate.alpha != 0]
    return plan.covert, float(sinr.min(initial=math.inf))


class Search:
    """One thread's search on one estimate. Each pattern that takes the lead is certified at once.

    best: the best attempt so far. trace: (time, dB) of each covert one that took its place.
    """

    def __init__(
        self,
        hardware: Hardware,
        estimate: Estimate,
        service: Service,
        rng: np.random.Generator,
        deadline: float,
    ) -> None:
        self.best: Attempt
        self.trace: list[tuple[float, float]] = []
        self._stack, self._optics, self._alphabet = hardware.stack, hardware.optics, hardware.alphabet
        self._estimate, self._service, self._rng, self._deadline = estimate, service, rng, deadline
        self._users, self._transmitter = served_users(estimate, service), Transmitter(service)
        rank = mask_rank(estimate, self._optics.tx_antennas)
        self._problem = make_problem(estimate, service, self._users, rank, None)
        self._relaxation = Relaxation(self._stack, self._optics, self._problem, self._alphabet)
        self._lead, self._idle, self._overhead_s = math.inf, 0, 0.0

    def run(self, start: Plan | None) -> tuple[Plan, Stop]:
        self._open(start)
        if self._alphabet is None:
            self._search_phases(start is not None)
        else:
            self._search_states(self._alphabet, start is not None)
        stop = Stop.BUDGET if self._late() else Stop.CONVERGED
        if self.best.plan.covert:
            return self.best.plan, stop
        hold = self._transmitter.give_up(self.best, self._deadline - self._overhead_s)
        return hold, Stop.BUDGET if self.best.stop is Stop.BUDGET else Stop.INFEASIBLE

    def _open(self, start: Plan | None) -> None:
        """Certify a first pattern, to have an answer whatever happens and to learn how long that takes."""
        began, busy_s = now(), time.thread_time()
        coefficients = self._relaxation.anywhere(self._rng) if start is None else start.pattern.coefficients
        if self._alphabet is None:
            pattern = self._stack.continuous(np.exp(1j * np.angle(coefficients)))
        elif start is not None and _is_state_of(start.pattern, self._stack):
            pattern = self._stack.pattern(start.pattern.states)
        else:
            pattern = self._alphabet.pattern(self._alphabet.distances(coefficients).argmin(axis=2))
        share = 0.05 if start is None else 0.3
        self.best = self._transmitter.attempt(
            self._estimate, pattern, began + share * (self._deadline - began), start and start.beams
        )
        self._overhead_s = time.thread_time() - busy_s - self.best.descent_s
        self._take(self.best)

    def _search_phases(self, warm: bool) -> None:
        relaxation = self._relaxation
        while self._goes_on():
            self._relax(warm, self._until(), TOLERANCE)
            self._offer(relaxation.design, lambda: self._stack.continuous(relaxation.coefficients))
            warm = False

    def _search_states(self, alphabet: Alphabet, warm: bool) -> None:
        relaxation, refinement = (
            self._relaxation,
            Refinement(self._stack, self._optics, self._problem, alphabet),
        )
        relaxed, attempts = None, 0
        while self._goes_on():
            if attempts % P["every"] == P["every"] - 1 or (warm and not attempts):
                refinement.move_to(alphabet.distances(self.best.plan.pattern.coefficients).argmin(axis=2))
                self._resume(refinement.design)
                refinement.cool(
                    P["reheat"] * bool(attempts),
                    P["resteps"] if attempts else 2,
                    self._rng,
                    self._until(0.9 if attempts else 0.2),
                )
            else:
                if relaxed is None or attempts % P["fresh"] == 0:
                    self._relax(warm and relaxed is None, self._until(0.55), P["rtol"])
                    found = relaxation.saved()
                    relaxed = found if relaxed is None or found.merit < relaxed.merit else relaxed
                    relaxation.restore(found if found.merit < relaxed.merit + P["near"] else relaxed)
                else:
                    relaxation.restore(relaxed)
                refinement.move_to(relaxation.round_gradually(alphabet, self._rng, self._until(0.65)))
                refinement.design.copy_beams(relaxation.design)
                refinement.cool(P["heat"], P["steps"], self._rng, self._until(0.9))
            self._offer(refinement.design, lambda: alphabet.pattern(refinement.choices))
            attempts += 1

    def _relax(self, warm: bool, deadline: float, tolerance: float) -> None:
        if warm:
            self._relaxation.move_to(self.best.plan.pattern.coefficients)
            self._resume(self._relaxation.design)
        else:
            self._relaxation.start_anywhere(self._rng)
        self._relaxation.design.step(deadline, tolerance, 100)

    def _resume(self, design: Design) -> None:
        beams = self.best.plan.beams
        design.start_from(beams.w[self._users], beams.R0, beams.u, self._service.max_power_w)
        design.multipliers[:] = self.best.multipliers
        if not self.best.plan.covert:
            design.set_prices(FIRST_PRICE)

    def _offer(self, design: Design, pattern: Callable[[], Pattern]) -> None:
        """Certify the design's pattern if it looks better than all before it."""
        self._idle += 1
        if design.merit >= self._lead and self.best.plan.covert:
            return
        busy_s = time.thread_time()
        beams = design.beams(self._users, self._estimate.users, self._service.max_power_w)
        deadline = self._deadline - self._reserve_s(0.7)
        attempt = self._transmitter.attempt(self._estimate, pattern(), deadline, beams, design.multipliers)
        self._overhead_s = (self._overhead_s + time.thread_time() - busy_s - attempt.descent_s) / 2
        if rank_of(attempt.plan) > rank_of(self.best.plan) or not self.best.plan.covert:
            self._lead, self._idle = design.merit, 0 if attempt.plan.covert else self._idle
            self._take(attempt)

    def _take(self, attempt: Attempt) -> None:
        self.best = attempt
        if attempt.plan.covert:
            self.trace.append((now(), attempt.plan.certificate.worst_sinr_db))

    def _reserve_s(self, certifications: float) -> float:
        """Without a covert plan, time must be left for a hold as well."""
        return self._overhead_s * (certifications + (not self.best.plan.covert))

    def _until(self, share: float = 1.0) -> float:
        """The deadline of a step that may take this share of the time before the last certification."""
        return now() + share * (self._deadline - self._reserve_s(1.6) - now())

    def _late(self) -> bool:
        return now() > self._deadline - self._reserve_s(2.5)

    def _goes_on(self) -> bool:
        covert, sinr = rank_of(self.best.plan)
        patience = _PATIENCE if covert else _PATIENCE_WITHOUT_A_PLAN
        return self._idle < patience and not (covert and sinr == math.inf) and not self._late()


def _is_state_of(pattern: Pattern, stack: Stack) -> bool:
    assert stack.table is not None
    return pattern.states is not None and pattern.states.max() < stack.table.shape[2]
