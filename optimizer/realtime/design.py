"""One optimisation problem with its working arrays: the Python side of `descend`."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Beams, Complex, Real
from ...model.hermitian import power, scaled
from ..solution import Stop
from .compiled import address_of, code_for, kernel, now, step
from .descent import descend, make_descent
from .lagrangian import make_lagrangian
from .metric import make_metric
from .optics import Optics
from .problem import Problem

# What may be left to gain, in ln SINR, when a solve ends (0.009 dB) and when a step of a search does.
TOLERANCE, ROUGHLY = 2e-3, 1e-2
MOST_ROUNDS = 150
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
        self._descend: Any = descend
        self._address: int | None = None
        self.x, self.multipliers = self.descent.x, self.lagrangian.multipliers
        drive = self.lagrangian.point.drive
        beams = self.x[: 2 * drive.size].view(np.complex128).reshape(drive.shape).T
        self.sent = beams[: problem.sent, : optics.tx_antennas]
        self.receivers = beams[problem.sent : count, optics.tx_antennas :]
        self.streams, self.mask = self.sent[: problem.streams], self.sent[problem.streams :]
        self.phases = self.x[2 * drive.size : -1].reshape(radii.shape)

    def keep(self) -> int:
        """Prepare for many short descents, which takes a millisecond. Returns the address of their code."""
        if self._address is None:
            code = code_for(descend, self.descent, self.lagrangian, self.metric, 0.0, 0, 0.0)
            self._descend, self._address = code.entry_point, address_of(code)
        return self._address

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

    def step(self, deadline: float, tolerance: float, rounds: int) -> Stop:
        """Descend for some rounds."""
        began = time.thread_time()
        stop = self._descend(self.descent, self.lagrangian, self.metric, tolerance, rounds, deadline)
        self.busy_s += time.thread_time() - began
        return _STOPS[stop]

    def run(self, deadline: float, tolerance: float, rounds: int = MOST_ROUNDS) -> Stop:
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
        points, (antennas, columns) = x.reshape(-1, x.shape[-1]), self.lagrangian.point.drive.shape
        rows, tx = x.shape[:-1], self.lagrangian.optics.tx_antennas
        w = np.zeros((len(points), users, tx), np.complex128)
        R0 = np.zeros((len(points), tx, tx), np.complex128)
        u = np.empty((len(points), *self.receivers.shape), np.complex128)
        _read_beams(points, antennas, columns, self.problem.sent, served, float(max_power_w), w, R0, u)
        return Beams(w, R0, u) if rows else Beams(w[0], R0[0], u[0])


@step
def _entry(point: Real, columns: int, antenna: int, column: int) -> complex:
    index = 2 * (antenna * columns + column)
    return complex(point[index], point[index + 1])


@kernel
def _read_beams(
    points: Real,
    antennas: int,
    columns: int,
    sent: int,
    served: NDArray[np.intp],
    power_w: float,
    w: Complex,
    R0: Complex,
    u: Complex,
) -> None:
    """Scale each point so that what it sends and leaves unused make `power_w`, and each u to norm 1."""
    tx = w.shape[2]
    for f in range(len(points)):
        point = points[f]
        total = point[-1] ** 2
        for c in range(sent):
            for n in range(tx):
                total += power(_entry(point, columns, n, c))
        share_w = power_w / max(total, 1e-200)
        for n in range(tx):
            for c in range(len(served)):
                w[f, served[c], n] = scaled(math.sqrt(share_w), _entry(point, columns, n, c))
            for m in range(n + 1):  # R0 = S·Sᴴ, and Hermitian to the last bit
                product = 0j
                for c in range(len(served), sent):
                    product += _entry(point, columns, n, c) * _entry(point, columns, m, c).conjugate()
                R0[f, n, m] = scaled(share_w, product if m < n else complex(product.real, 0.0))
                R0[f, m, n] = R0[f, n, m].conjugate()

        for q in range(u.shape[1]):
            total = 1e-300
            for n in range(tx, antennas):
                total += power(_entry(point, columns, n, sent + q))
            for n in range(tx, antennas):
                u[f, q, n - tx] = scaled(1 / math.sqrt(total), _entry(point, columns, n, sent + q))


def _unit_rows(rows: Complex) -> Complex:
    return rows / np.sqrt((rows.real**2 + rows.imag**2).sum(axis=-1, keepdims=True) + 1e-300)


def _zero_forcing(channels: Complex) -> Complex:
    """A beam of unit norm for each row, even for a row of zeros, that mostly spares the other rows."""
    rows = _unit_rows(channels) + 1e-6 * np.exp(1j * np.arange(channels.size) ** 2).reshape(channels.shape)
    beams = np.linalg.solve(rows @ rows.conj().T + 0.05 * np.eye(len(rows)), rows)
    return _unit_rows(np.asarray(beams.conj(), np.complex128))
