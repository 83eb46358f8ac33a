"""One optimisation problem with its working arrays: the Python side of `descend`."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model import Beams, Complex, Estimate, Pattern, Real, Service
from ..solution import Stop
from .descent import descend, make_descent
from .lagrangian import make_lagrangian
from .metric import make_metric
from .optics import Optics, fixed_optics
from .problem import Problem, make_problem

_STOPS = (Stop.CONVERGED, Stop.BUDGET, Stop.STALLED, Stop.INFEASIBLE)
# Zero is a stationary point of every column and of the unused power, so none starts there.
_NUDGE = 0.01


class Design:
    """Beams, and phases too if the atoms have `radii` to move on.

    columns: (K + mask + Q, N), a view of the current point. phases: (L, M) likewise, or empty.
    free: the columns that may move; all of them by default.
    """

    def __init__(
        self,
        optics: Optics,
        problem: Problem,
        centres: Complex,
        radii: Real | None = None,
        free: range | None = None,
    ) -> None:
        self.problem = problem
        self.tx_antennas, self.rx_antennas = optics.tx_antennas, optics.feed.shape[1] - optics.tx_antennas
        count, length = problem.sent + len(problem.targets), max(self.tx_antennas, self.rx_antennas)
        radii = np.empty((0, 0)) if radii is None else radii
        self.lagrangian = make_lagrangian(optics, problem, centres, radii)
        self.metric = make_metric(self.lagrangian, range(count) if free is None else free)
        self._spare = 2 * count * length
        self.descent = make_descent(self._spare + 1 + radii.size)
        self.columns = self.descent.x[: self._spare].view(np.complex128).reshape(count, length)
        self.phases = self.descent.x[self._spare + 1 :].reshape(radii.shape)

    @staticmethod
    def on_pattern(
        estimate: Estimate,
        service: Service,
        pattern: Pattern,
        users: NDArray[np.intp],
        mask_rank: int,
        free: range | None = None,
    ) -> "Design":
        """Beams alone, in as few dimensions as there are antennas."""
        tx_basis, tx_feed = pattern.basis, pattern.triangle
        rx_basis, rx_feed = (
            (tx_basis, tx_feed) if np.array_equal(pattern.G, pattern.B) else np.linalg.qr(pattern.B)
        )
        if len(tx_feed) != len(rx_feed):
            size = max(len(tx_feed), len(rx_feed))
            tx_basis, rx_basis = (np.pad(b, ((0, 0), (0, size - b.shape[1]))) for b in (tx_basis, rx_basis))
            tx_feed, rx_feed = (np.pad(f, ((0, size - len(f)), (0, 0))) for f in (tx_feed, rx_feed))
        optics = fixed_optics(np.concatenate([tx_feed, rx_feed], axis=1), tx_feed.shape[1])
        problem = make_problem(estimate, service, users, mask_rank, (tx_basis, rx_basis))
        return Design(optics, problem, np.ones((1, len(tx_feed)), np.complex128), free=free)

    @property
    def loss(self) -> float:
        """−ln of the worst sensing SINR that the last run reached within the limits, or infinity."""
        return float(self.descent.record[0])

    @property
    def feasible(self) -> bool:
        return self.loss < math.inf

    def run(self, deadline: float, tolerance: float, rounds: int = 60) -> Stop:
        """Descend, and end on the best point that met the limits if there was one."""
        stop = _STOPS[descend(self.descent, self.lagrangian, self.metric, tolerance, rounds, deadline)]
        if self.feasible:
            self.descent.x[:] = self.descent.best
        return stop

    def start_cold(self, transfer: Complex) -> None:
        """Start from regularised zero forcing, given G beside B."""
        problem, tx, streams = self.problem, self.tx_antennas, self.problem.streams
        channels = problem.probes @ transfer
        outward = _zero_forcing(channels[[*range(streams), *problem.targets["right"]], :tx])
        mask_rank = problem.sent - streams
        self.columns[:streams, :tx] = 0.1 * outward[:streams]
        if mask_rank:
            turns = np.outer(np.arange(mask_rank), np.arange(len(problem.targets))) / len(problem.targets)
            self.columns[streams : problem.sent, :tx] = np.exp(2j * np.pi * turns) @ outward[streams:]
        self.columns[problem.sent :, : self.rx_antennas] = _zero_forcing(
            channels[problem.targets["left"], tx:]
        )
        self.descent.x[self._spare] = _NUDGE

    def start_from(self, beams: Beams, users: NDArray[np.intp], max_power_w: float) -> None:
        problem, tx, streams = self.problem, self.tx_antennas, self.problem.streams
        self.columns[:streams, :tx] = beams.w[users] / math.sqrt(max_power_w)
        self.set_mask(beams.R0 / max_power_w, _NUDGE**2)
        self.set_receivers(beams.u)
        self.descent.x[self._spare] = math.sqrt(
            max(1 - np.vdot(*[self.columns[: problem.sent]] * 2).real, _NUDGE**2)
        )

    def set_mask(self, R0: Complex, floor: float) -> None:
        """Take R0's strongest axes, none weaker than `floor` times the first."""
        streams, sent = self.problem.streams, self.problem.sent
        values, axes = np.linalg.eigh(R0)
        sizes = np.sqrt(np.maximum(values[::-1][: sent - streams], floor * abs(values[-1])))
        self.columns[streams:sent, : self.tx_antennas] = sizes[:, None] * axes.T[::-1][: sent - streams]

    def set_receivers(self, u: Complex) -> None:
        self.columns[self.problem.sent :, : self.rx_antennas] = u

    def set_unused_power(self, share: float) -> None:
        self.descent.x[self._spare] = math.sqrt(share)

    def beams(self, users: NDArray[np.intp], all_users: int, max_power_w: float) -> Beams:
        """The current point in watts."""
        streams, sent = self.problem.streams, self.problem.sent
        columns = self.columns[:sent, : self.tx_antennas]
        total = np.vdot(columns, columns).real + self.descent.x[self._spare] ** 2
        columns = columns * math.sqrt(max_power_w / total) if total > 0 else columns
        w = np.zeros((all_users, self.tx_antennas), np.complex128)
        w[users] = columns[:streams]
        R0 = columns[streams:].T @ columns[streams:].conj()
        return Beams(w, (R0 + R0.conj().T) / 2, _unit_rows(self.columns[sent:, : self.rx_antennas]))


def _unit_rows(rows: Complex) -> Complex:
    return rows / np.maximum(np.sqrt((rows.real**2 + rows.imag**2).sum(axis=1, keepdims=True)), 1e-300)


def _zero_forcing(channels: Complex) -> Complex:
    """A beam of unit norm for each row, even for a row of zeros, that mostly spares the other rows."""
    rows = _unit_rows(channels) + 1e-6 * np.exp(1j * np.arange(channels.size) ** 2).reshape(channels.shape)
    return _unit_rows(np.linalg.solve(rows @ rows.conj().T + 0.05 * np.eye(len(rows)), rows).conj())
