"""Beams for a given pattern, solved in as few dimensions as there are antennas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import Band, Beams, Complex, Estimate, Pattern, Plan, Real, Service
from ...antennas import ANTENNA_ROUNDS, AntennaLimits
from ...closed_form.holds import hold
from ...solution import Stop
from ..compiled import now
from ..descent.constraints import SLACK
from ..descent.design import TOLERANCE, Design
from ..descent.problem import artificial_noise_rank, served_users
from .diagnosis import obstacle
from .isotropic import with_isotropic_noise
from .loading import Loading
from .subbands import FIRST_MULTIPLIER, Subbands

# A solve keeps back the time of so many certificates: its own, a hold's, and the design of that hold.
CERTIFICATES_KEPT = 2.8

# The bounds are corrected by their distance from the certificate at most this often in one solve. Near the
# edge of feasibility, corrections raise the highest rate that is found by a quarter.
_CORRECTIONS = 5
# A covert plan is corrected only if −Σ λ·g, the gain to first order in ln SINR, is at least this: 0.4 dB.
_LEAST_GAIN = 0.1
# A plan that failed is not corrected if its mean violation Σ λ·g / Σλ is above this. That would only make
# the failure take longer.
_HOPELESS_VIOLATION = 0.4

# Generous costs of a certificate: once, for each n×n eigendecomposition and n², for each pair of
# targets, and for each product of an entry of A with an antenna.
_CALL_S = 4e-4
_DECOMPOSITION_S = 4e-7
_TARGET_PAIR_S = 1e-5
_PRODUCT_S = 1e-9


class Attempt(NamedTuple):
    """A certified plan, which may have failed, with its multipliers and the processor time of its descent."""

    plan: Plan
    stop: Stop
    multipliers: Real
    descent_s: float


class BeamSolver:
    """Keeps what the next solve is likely to need again: the working arrays, and where each subband was left.

    pause: called between the subbands of a band, for a caller that must not be kept from its other duties.
    """

    def __init__(self, service: Service, pause: Callable[[], None] = lambda: None) -> None:
        self._service = service
        self._pause = pause
        self._kept: tuple[tuple[object, ...], Subbands] | None = None
        self._loading: tuple[Subbands, Pattern, Loading] | None = None
        self._unfinished: tuple[Design, Pattern] | None = None
        self._antennas = AntennaLimits(service)

    def attempt(
        self,
        estimate: Estimate | Band,
        pattern: Pattern,
        deadline: float,
        start: Beams | None = None,
        multipliers: Real | None = None,
        u: Complex | None = None,
    ) -> Attempt:
        """Solve from `start`, and from scratch if that leads nowhere. A given u stays fixed.

        Several subbands go on from where the last attempt on this pattern left them, whatever `start` is.
        So does one measured subband after an attempt that ran out of time, so that short budgets add up.
        """
        best = last = self._solve(estimate, pattern, deadline, start, multipliers, u)
        for _ in range(ANTENNA_ROUNDS):
            if self._antennas.settled or now() > deadline or last.stop is Stop.INFEASIBLE:
                break
            last = self._solve(estimate, pattern, deadline, last.plan.beams, last.multipliers, u)
            best = max(last, best, key=lambda attempt: rank_of(attempt.plan))
        return best

    def _solve(
        self,
        estimate: Estimate | Band,
        pattern: Pattern,
        deadline: float,
        start: Beams | None,
        multipliers: Real | None,
        u: Complex | None,
    ) -> Attempt:
        band = estimate.through(pattern)
        users = served_users(band, self._service)
        rank = artificial_noise_rank(band, band.tx.shape[1])
        free = None if u is None else range(len(users) + rank)
        subbands = self._subbands(self._antennas.seen(band), users, rank, free)
        if band.rows > 1:
            return self._attempt_band(subbands, band, deadline, u)

        design = subbands.design
        subbands.enter(0)
        goes_on = self._unfinished == (design, pattern) and isinstance(estimate, Band)
        warm = goes_on or (start is not None and self._start(design, start, band, multipliers))
        stop = subbands.solve(warm, deadline, u)
        best = last = self._certified(design, estimate, pattern, stop)
        for _ in range(_CORRECTIONS):
            if now() > deadline or not _correct(design, last.plan):
                break
            last = self._certified(design, estimate, pattern, design.run(deadline, TOLERANCE))
            if not best.plan.covert or rank_of(last.plan) > rank_of(best.plan):
                best = last
        self._unfinished = (design, pattern) if stop is Stop.BUDGET and not best.plan.covert else None
        return best

    def _attempt_band(self, subbands: Subbands, band: Band, deadline: float, u: Complex | None) -> Attempt:
        if self._loading is None or self._loading[:2] != (subbands, band.pattern):
            subbands.started[:] = False
            self._loading = subbands, band.pattern, Loading(subbands)
        loading, service = self._loading[2], self._service
        users = served_users(band, service)
        stop = loading.solve(service.min_rates(band.users)[users], deadline, u, self._pause)
        beams = self._antennas.sent(subbands.beams())
        return self._attempt(
            Plan(band, band.pattern, beams, service), stop, loading.failed_multipliers, subbands.design
        )

    def _start(self, design: Design, start: Beams, band: Band, multipliers: Real | None) -> bool:
        """Move the design to `start`. False if that does not fit."""
        users = served_users(band, self._service)
        w, R0, u = (part[0] for part in start.by_row())
        if not _fits(w, R0, u, band, users):
            return False
        design.start_from(w[users], R0, u, self._service.max_power_w)
        if multipliers is not None and multipliers.shape == design.multipliers.shape:
            design.multipliers[:] = multipliers
        else:
            design.reset_multipliers(FIRST_MULTIPLIER)
        return True

    def _certified(self, design: Design, estimate: Estimate | Band, pattern: Pattern, stop: Stop) -> Attempt:
        service, x = self._service, design.x.reshape(*estimate.row_axis, -1)
        beams = design.beams(served_users(estimate, service), estimate.users, service.max_power_w, x)
        beams = self._antennas.sent(beams)
        return self._attempt(Plan(estimate, pattern, beams, service), stop, design.multipliers, design)

    def _attempt(self, plan: Plan, stop: Stop, multipliers: Real, design: Design) -> Attempt:
        if plan.covert and not plan.estimate.wardens:
            plan = with_isotropic_noise(plan)
        # The certificate has the last word on whether the constraints are met.
        overruled = stop is (Stop.INFEASIBLE if plan.covert else Stop.CONVERGED)
        return Attempt(plan, Stop.STALLED if overruled else stop, multipliers.copy(), design.busy_s)

    def give_up(self, failed: Attempt, R0: Complex | None = None) -> Plan:
        """The hold that takes the place of a failed attempt."""
        plan, costs = (
            failed.plan,
            failed.multipliers[: len(failed.multipliers) - failed.plan.estimate.wardens],
        )
        reason = obstacle(plan, costs, failed.stop is Stop.BUDGET)
        return hold(plan.estimate, plan.pattern, self._service, reason, R0)

    def _subbands(self, band: Band, users: NDArray[np.intp], rank: int, free: range | None) -> Subbands:
        shapes = band.h.shape, band.left.shape, band.tx.shape, band.rx.shape
        kind = shapes, band.right is None, band.reciprocal, len(users), rank, free
        if self._kept is None or self._kept[0] != kind:
            self._kept = kind, Subbands(band, self._antennas.service, users, rank, free)
        self._kept[1].load(band)
        return self._kept[1]


def rank_of(plan: Plan) -> tuple[bool, float]:
    """Higher is better. A target with no echo at all must not hide what the others gain."""
    sinr = plan.certificate.sensing_sinr[plan.estimate.alpha != 0]
    return plan.covert, float(sinr.min(initial=math.inf))


def _correct(design: Design, plan: Plan) -> bool:
    """Near the edge of what is feasible the bounds are notably stricter than the certificate.

    Move them by the difference, if solving again promises something.
    """
    multipliers = design.multipliers[: len(design.problem.constraints)]
    violations = violations_of(plan, served_users(plan.estimate, plan.service))[: len(multipliers)]
    threshold = -_LEAST_GAIN if plan.covert else _HOPELESS_VIOLATION * multipliers.sum()
    promising = bool(multipliers @ violations < threshold)
    if promising:
        design.correct_constraints(violations + SLACK)
    return promising


def violations_of(plan: Plan, users: NDArray[np.intp]) -> Real:
    """g by the certificate: ln(Γ/SINR) for each served user, and then ln(x/ϖ) for each warden."""
    certificate, service = plan.certificate, plan.service
    needed = service.min_sinrs(plan.estimate.users) / (np.expm1(certificate.rate * math.log(2)) + 1e-200)
    excess = np.maximum(certificate.excess_ratio, certificate.pooled_ratio or 0.0)
    return np.log(np.concatenate([needed[users], excess / service.max_excess_ratio]) + 1e-200)


def certification_s(estimate: Estimate | Band, antennas: int) -> float:
    """A generous guess of the time to set up and certify one plan, which is mostly eigendecompositions."""
    decompositions = 4 * (estimate.users + estimate.wardens + 1)
    per_subband_s = _DECOMPOSITION_S * decompositions * antennas**2 + _TARGET_PAIR_S * estimate.wardens**2
    if isinstance(estimate, Band):
        return _CALL_S + estimate.rows * per_subband_s
    products = 0 if estimate.A is None else estimate.A.size * antennas
    return _CALL_S + per_subband_s + _PRODUCT_S * products


def _fits(w: Complex, R0: Complex, u: Complex, band: Band, users: NDArray[np.intp]) -> bool:
    """Whether these are all the beams that this problem needs."""
    return bool(
        w.shape == (band.users, band.tx.shape[1])
        and u.shape == (band.wardens, band.rx.shape[1])
        and w[users].any(axis=1).all()
        and u.any(axis=1).all()
        and R0.any()
        and band.wardens
    )
