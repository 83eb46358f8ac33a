"""One optimisation problem with its working arrays: the Python side of `descend`."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Beams, Complex, Real
from ..solution import Stop
from .compiled import now
from .descent import descend, make_descent
from .lagrangian import make_lagrangian
from .metric import make_metric
from .optics import Optics
from .problem import Problem

# What may be left to gain, in ln SINR, when a solve ends (0.009 dB) and when a step of a search does.
TOLERANCE, ROUGHLY = 2e-3, 1e-2
_STOPS = (Stop.CONVERGED, Stop.BUDGET, Stop.STALLED, Stop.INFEASIBLE)
# Zero is a stationary point of every column and of the unused power, so none starts with a smaller share.
_NUDGE = 1e-4
# A thread that was kept waiting is late either way. A few more rounds take no longer than designing
# and certifying the hold that they are likely to make needless.
_STARVED, _ROUNDS_OF_GRACE, _GRACE_S = 80, 8, 2e-3


class Saved(NamedTuple):
    """All that it takes to return to a point."""

    merit: float
    x: Real
    multipliers: Real
    leverage: Complex


class Design:
    """Beams, and phases too if the atoms have `circles` to move on. Only the `free` columns move.

    streams, mask, receivers, phases: views of the current point, with one beam in each row.
    busy_s: the processor time spent descending.
    """

    def __init__(
        self,
        optics: Optics,
        problem: Problem,
        circles: tuple[Complex, Real] | None = None,
        free: range | None = None,
    ) -> None:
        count = problem.sent + len(problem.targets)
        centres, radii = circles or (np.ones((1, len(optics.feed)), np.complex128), np.empty((0, 0)))
        self.problem, self.busy_s = problem, 0.0
        self.lagrangian = make_lagrangian(optics, problem, centres, radii)
        self.metric = make_metric(self.lagrangian, range(count) if free is None else free)
        self.descent = make_descent(len(self.lagrangian.point.vector))
        self.x, self.multipliers = self.descent.x, self.lagrangian.multipliers
        self.sent, self.receivers = self._columns(self.x)
        self.streams, self.mask = self.sent[: problem.streams], self.sent[problem.streams :]
        self.phases = self.x[2 * self.lagrangian.point.drive.size : -1].reshape(radii.shape)

    def _columns(self, x: Real) -> tuple[Complex, Complex]:
        """Views of what is sent and of the receive beams in one point, or in several (..., size)."""
        drive, tx, sent = self.lagrangian.point.drive, self.lagrangian.optics.tx_antennas, self.problem.sent
        beams = x[..., : 2 * drive.size].view(np.complex128).reshape(*x.shape[:-1], *drive.shape).mT
        return beams[..., :sent, :tx], beams[..., sent : sent + len(self.problem.targets), tx:]

    @property
    def loss(self) -> float:
        """−ln of the worst sensing SINR that the last run reached within the limits, or infinity."""
        return float(self.descent.loss[0])

    @property
    def feasible(self) -> bool:
        return self.loss < math.inf

    @property
    def evaluations(self) -> int:
        return int(self.descent.evaluations[0])

    @property
    def merit(self) -> float:
        """The loss at the current point, plus what meeting the limits exactly would add. Lower is better."""
        readings, limits = self.lagrangian.readings, len(self.problem.limits)
        losses = readings.values[limits:].max(initial=-1e3)
        merit = float(losses + readings.weights[:limits] @ readings.values[:limits])
        return merit if merit < math.inf else math.inf

    @property
    def violation(self) -> float:
        """By how much the worst limit is broken at the current point, as a logarithm of power."""
        return float(self.lagrangian.readings.values[: len(self.problem.limits)].max(initial=-math.inf))

    def saved(self) -> Saved:
        return Saved(self.merit, self.x.copy(), self.multipliers.copy(), self.lagrangian.leverage.copy())

    def restore(self, saved: Saved) -> None:
        self.x[:], self.multipliers[:], self.lagrangian.leverage[:] = saved[1:]

    def reload(self, problem: Problem) -> None:
        """Turn to another problem of the same shape."""
        self.problem.probes[:], self.problem.limits[:], self.problem.targets[:] = problem[:3]
        self.descent.loss[0] = math.inf

    def step(self, deadline: float, tolerance: float, rounds: int) -> Stop:
        """Descend for some rounds."""
        began = time.thread_time()
        stop = descend(self.descent, self.lagrangian, self.metric, tolerance, rounds, deadline)
        self.busy_s += time.thread_time() - began
        return _STOPS[stop]

    def run(self, deadline: float, tolerance: float, rounds: int = 150) -> Stop:
        """Descend, and end on the best point that met the limits if there was one."""
        before = self.evaluations
        stop = self.step(deadline, tolerance, rounds)
        if stop is Stop.BUDGET and not self.feasible and self.evaluations - before < _STARVED:
            self.step(now() + _GRACE_S, tolerance, _ROUNDS_OF_GRACE)
        if self.feasible:
            self.x[:] = self.descent.best
        return stop

    def correct_limits(self, violations: Real) -> None:
        """Shift the limits so that their bounds show these violations at the current point."""
        limits = self.problem.limits
        factors = np.exp(np.clip(violations - self.lagrangian.readings.values[: len(limits)], -1, 1))
        limits["ratio"] *= factors
        limits["other_noise"] *= factors

    def set_prices(self, price: float) -> None:
        """Put one price on every limit, and weigh all targets alike."""
        limits = len(self.problem.limits)
        self.multipliers[:limits] = price
        self.multipliers[limits:] = 1 / max(len(self.receivers), 1)

    def start_cold(self, transfer: Complex, price: float) -> None:
        """Start from regularised zero forcing, given G beside B."""
        targets, streams, tx = self.problem.targets, len(self.streams), self.sent.shape[1]
        channels = self.problem.probes @ transfer
        outward = _zero_forcing(channels[[*range(streams), *targets["right"]], :tx])
        turns = np.outer(np.arange(len(self.mask)), np.arange(len(targets))) / max(len(targets), 1)
        self.streams[:] = 0.1 * outward[:streams]
        self.mask[:] = np.exp(2j * np.pi * turns) @ outward[streams:]
        self.receivers[:] = _zero_forcing(channels[targets["left"], tx:])
        self.set_unused_power(_NUDGE)
        self.set_prices(price)

    def start_from(self, w: Complex, R0: Complex, u: Complex, max_power_w: float) -> None:
        self.streams[:] = w / math.sqrt(max_power_w)
        self.set_mask(R0 / max_power_w, _NUDGE)
        self.receivers[:] = u
        self.set_unused_power(max(1 - float(np.vdot(self.sent, self.sent).real), _NUDGE))

    def copy_beams(self, other: "Design") -> None:
        self.sent[:], self.receivers[:], self.x[-1] = other.sent, other.receivers, other.x[-1]
        self.multipliers[:] = other.multipliers

    def set_mask(self, R0: Complex, floor: float) -> None:
        """Take R0's strongest axes, none weaker than `floor` times the first."""
        values, axes = np.linalg.eigh(R0)
        sizes = np.sqrt(np.maximum(values[::-1][: len(self.mask)], floor * abs(values[-1])))
        self.mask[:] = sizes[:, None] * axes.T[::-1][: len(self.mask)]

    def refactor_mask(self) -> None:
        """Revive a column of the mask, or the unused power, that has faded to nothing."""
        self.set_mask(self.mask.T @ self.mask.conj(), _NUDGE)
        self.set_unused_power(max(self.x[-1] ** 2, _NUDGE * float(np.vdot(self.sent, self.sent).real)))

    def set_unused_power(self, share: float) -> None:
        self.x[-1] = math.sqrt(share)

    def beams(self, served: NDArray[np.intp], users: int, max_power_w: float, x: Real | None = None) -> Beams:
        """The current point in watts, or else the given one, or one for each row."""
        x = self.x if x is None else x
        sent, receivers = self._columns(x)
        total = np.vecdot(sent, sent).real.sum(axis=-1) + x[..., -1] ** 2
        sent = sent * np.sqrt(max_power_w / np.maximum(total, 1e-200))[..., None, None]
        mask = sent[..., len(self.streams) :, :]
        R0 = mask.mT @ mask.conj()
        w = np.zeros((*x.shape[:-1], users, sent.shape[-1]), np.complex128)
        w[..., served, :] = sent[..., : len(served), :]
        return Beams(w, (R0 + R0.conj().mT) / 2, _unit_rows(receivers))


def _unit_rows(rows: Complex) -> Complex:
    return rows / np.sqrt((rows.real**2 + rows.imag**2).sum(axis=-1, keepdims=True) + 1e-300)


def _zero_forcing(channels: Complex) -> Complex:
    """A beam of unit norm for each row, even for a row of zeros, that mostly spares the other rows."""
    rows = _unit_rows(channels) + 1e-6 * np.exp(1j * np.arange(channels.size) ** 2).reshape(channels.shape)
    beams = np.linalg.solve(rows @ rows.conj().T + 0.05 * np.eye(len(rows)), rows)
    return _unit_rows(np.asarray(beams.conj(), np.complex128))
