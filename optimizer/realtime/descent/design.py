"""One optimisation problem with its working arrays: the Python side of `descend`."""

import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.hermitian import power, scaled
from ....model import Beams, Complex, Real
from ...solution import Stop
from ..compiled import kernel, step
from .lagrangian import make_lagrangian
from .multipliers import descend, make_descent
from .optics import Optics
from .preconditioner import make_preconditioner
from .problem import DesignProblem

# What may be left to gain, in ln SINR, when a solve ends: 0.009 dB.
TOLERANCE = 2e-3
# The same for a step of a search, which only has to rank patterns: 0.04 dB.
SEARCH_TOLERANCE = 1e-2
# A descent that has not converged after this many rounds has stalled.
MOST_ROUNDS = 150
# In the order of the codes that `descend` returns.
_STOPS = (Stop.CONVERGED, Stop.BUDGET, Stop.STALLED, Stop.INFEASIBLE)

# Zero is a stationary point of every column and of the unused power, so none starts with a smaller share.
_LEAST_SHARE = 1e-4
# The regularisation of zero forcing, for channels of norm 1. It bounds the cost of nearly equal channels.
_ZERO_FORCING_LOADING = 0.05
# A fixed pseudo-random term of this size gives a direction to a channel of zeros, and parts equal ones.
_DITHER = 1e-6
# The merit's loss where no target has an echo: far below any real one, but the violations still show.
_LEAST_LOSS = -1e3
# One correction changes a constraint's ratio by at most this, as a logarithm.
_LARGEST_CORRECTION = 1


class Checkpoint(NamedTuple):
    """All that it takes to return to a point."""

    merit: float
    x: Real
    multipliers: Real


class Design:
    """A `DesignProblem` with a current point, which `descend` and `run` improve.

    The variables are the `free` columns of the beams (all, by default), and the phases too if the atoms have
    `circles` to move on: their centres and radii, each (L, M).

    x, multipliers: the current point, laid out as `Point.vector`, and its λ and μ.
    sent, streams, artificial_noise, receivers: views of x, with one beam in each row. `sent` is the next two
        together.
    phases: (L, M), a view of x.
    busy_s: the processor time spent descending.
    """

    def __init__(
        self,
        optics: Optics,
        problem: DesignProblem,
        circles: tuple[Complex, Real] | None = None,
        free: range | None = None,
    ) -> None:
        columns = problem.sent + len(problem.targets)
        centres, radii = circles or (np.ones((1, len(optics.feed)), np.complex128), np.empty((0, 0)))
        self.problem = problem
        self.busy_s = 0.0
        self.lagrangian = make_lagrangian(optics, problem, centres, radii)
        self.preconditioner = make_preconditioner(self.lagrangian, range(columns) if free is None else free)
        self.descent = make_descent(len(self.lagrangian.point.vector))

        self.x = self.descent.x
        self.multipliers = self.lagrangian.multipliers
        layout = self.lagrangian.point.beams
        beams = self.x[: 2 * layout.size].view(np.complex128).reshape(layout.shape).T
        self.sent = beams[: problem.sent, : optics.tx_antennas]
        self.streams = self.sent[: problem.streams]
        self.artificial_noise = self.sent[problem.streams :]
        self.receivers = beams[problem.sent : columns, optics.tx_antennas :]
        self.phases = self.x[2 * layout.size : -1].reshape(radii.shape)

    @property
    def loss(self) -> float:
        """−ln of the worst sensing SINR that the last descent reached within the constraints, or infinity."""
        return float(self.descent.loss[0])

    @property
    def feasible(self) -> bool:
        return self.loss < math.inf

    @property
    def evaluations(self) -> int:
        return int(self.descent.evaluations[0])

    @property
    def merit(self) -> float:
        """max ℓ + Σ λ_i·g_i at the current point: to first order, the loss with every constraint just met."""
        evaluation = self.lagrangian.evaluation
        constraints = len(self.problem.constraints)
        loss = evaluation.values[constraints:].max(initial=_LEAST_LOSS)
        merit = float(loss + evaluation.weights[:constraints] @ evaluation.values[:constraints])
        return merit if merit < math.inf else math.inf  # NaN ranks last

    @property
    def violation(self) -> float:
        """max g at the current point."""
        violations = self.lagrangian.evaluation.values[: len(self.problem.constraints)]
        return float(violations.max(initial=-math.inf))

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self.merit, self.x.copy(), self.multipliers.copy())

    def restore(self, checkpoint: Checkpoint) -> None:
        self.x[:] = checkpoint.x
        self.multipliers[:] = checkpoint.multipliers

    def descend(self, deadline: float, tolerance: float, rounds: int) -> Stop:
        """Take at most this many rounds, and stay where they end, feasible or not."""
        began = time.thread_time()
        stop = descend(self.descent, self.lagrangian, self.preconditioner, tolerance, rounds, deadline)
        self.busy_s += time.thread_time() - began
        return _STOPS[stop]

    def run(self, deadline: float, tolerance: float) -> Stop:
        """Descend, and end on the best point that met the constraints if there was one."""
        stop = self.descend(deadline, tolerance, MOST_ROUNDS)
        if self.feasible:
            self.x[:] = self.descent.best
        return stop

    def correct_constraints(self, violations: Real) -> None:
        """Scale each constraint's other side, so that its bound shows this violation at the current point."""
        constraints = self.problem.constraints
        corrections = violations - self.lagrangian.evaluation.values[: len(constraints)]
        factors = np.exp(np.clip(corrections, -_LARGEST_CORRECTION, _LARGEST_CORRECTION))
        constraints["ratio"] *= factors
        constraints["other_noise"] *= factors

    def reset_multipliers(self, multiplier: float) -> None:
        """Give every constraint this λ, and weigh all targets alike."""
        constraints = len(self.problem.constraints)
        self.multipliers[:constraints] = multiplier
        self.multipliers[constraints:] = 1 / max(len(self.receivers), 1)

    def start_cold(self, transfer: Complex, multiplier: float) -> None:
        """Start from regularised zero forcing, given [G B]."""
        targets = self.problem.targets
        streams = len(self.streams)
        tx = self.sent.shape[1]
        effective = self.problem.channels @ transfer
        outward = _zero_forcing(effective[[*range(streams), *targets["right"]], :tx])
        self.streams[:] = outward[:streams]
        # A DFT mixes the targets' beams, so that each is lit even if the artificial noise has fewer columns.
        turns = np.outer(np.arange(len(self.artificial_noise)), np.arange(len(targets))) / max(
            len(targets), 1
        )
        self.artificial_noise[:] = np.exp(2j * np.pi * turns) @ outward[streams:]
        self.receivers[:] = _zero_forcing(effective[targets["left"], tx:])
        self.set_unused_power(_LEAST_SHARE)
        self.reset_multipliers(multiplier)

    def start_from(self, w: Complex, R0: Complex, u: Complex, max_power_w: float) -> None:
        """Start from beams in watts. `w` has the served users only. The multipliers stay as they are."""
        self.streams[:] = w / math.sqrt(max_power_w)
        self.set_artificial_noise(R0 / max_power_w, _LEAST_SHARE)
        self.receivers[:] = u
        self.set_unused_power(max(1 - self._sent_power(), _LEAST_SHARE))

    def copy_beams(self, other: "Design") -> None:
        """Take all but the phases from a design for the same problem."""
        self.sent[:] = other.sent
        self.receivers[:] = other.receivers
        self.x[-1] = other.x[-1]
        self.multipliers[:] = other.multipliers

    def set_artificial_noise(self, R0: Complex, least_share: float) -> None:
        """S from R0's strongest eigenvectors, none with less than this share of the first one's power."""
        values, axes = np.linalg.eigh(R0)
        sizes = np.sqrt(np.maximum(values[::-1][: len(self.artificial_noise)], least_share * abs(values[-1])))
        self.artificial_noise[:] = sizes[:, None] * axes.T[::-1][: len(self.artificial_noise)]

    def refactor_artificial_noise(self) -> None:
        """Revive a column of the artificial noise, or the unused power, that has faded to nothing."""
        self.set_artificial_noise(self.artificial_noise.T @ self.artificial_noise.conj(), _LEAST_SHARE)
        self.set_unused_power(max(self.x[-1] ** 2, _LEAST_SHARE * self._sent_power()))

    def set_unused_power(self, share: float) -> None:
        self.x[-1] = math.sqrt(share)

    def _sent_power(self) -> float:
        return float(np.vdot(self.sent, self.sent).real)

    def beams(self, served: NDArray[np.intp], users: int, max_power_w: float, x: Real | None = None) -> Beams:
        """The beams in watts at x: the current point by default, another, or one per subband (F, ·)."""
        x = self.x if x is None else x
        points = x.reshape(-1, x.shape[-1])
        antennas, columns = self.lagrangian.point.beams.shape
        tx = self.lagrangian.optics.tx_antennas
        w = np.zeros((len(points), users, tx), np.complex128)
        R0 = np.zeros((len(points), tx, tx), np.complex128)
        u = np.empty((len(points), *self.receivers.shape), np.complex128)
        _read_beams(points, antennas, columns, self.problem.sent, served, float(max_power_w), w, R0, u)
        return Beams(w, R0, u) if x.ndim > 1 else Beams(w[0], R0[0], u[0])


@step
def _entry(point: Real, columns: int, antenna: int, column: int) -> complex:
    """V[antenna, column] within a `Point.vector`."""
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
    """Fill in w, R0 and u for each of the points."""
    tx = w.shape[2]
    for f in range(len(points)):
        point = points[f]

        # What is sent and what is left unused make `power_w` together.
        total = point[-1] ** 2
        for c in range(sent):
            for n in range(tx):
                total += power(_entry(point, columns, n, c))
        unit_w = power_w / max(total, 1e-200)

        # The streams, and R0 = S·Sᴴ, Hermitian to the last bit.
        for n in range(tx):
            for c in range(len(served)):
                w[f, served[c], n] = scaled(math.sqrt(unit_w), _entry(point, columns, n, c))
            for m in range(n + 1):
                product = 0j
                for c in range(len(served), sent):
                    product += _entry(point, columns, n, c) * _entry(point, columns, m, c).conjugate()
                R0[f, n, m] = scaled(unit_w, product if m < n else complex(product.real, 0.0))
                R0[f, m, n] = R0[f, n, m].conjugate()

        # The receive beams, of norm 1.
        for q in range(u.shape[1]):
            total = 1e-300
            for n in range(tx, antennas):
                total += power(_entry(point, columns, n, sent + q))
            for n in range(tx, antennas):
                u[f, q, n - tx] = scaled(1 / math.sqrt(total), _entry(point, columns, n, sent + q))


def _unit_rows(rows: Complex) -> Complex:
    return rows / np.sqrt((rows.real**2 + rows.imag**2).sum(axis=-1, keepdims=True) + 1e-300)


def _zero_forcing(channels: Complex) -> Complex:
    """The columns of Eᴴ·(E·Eᴴ + loading·I)⁻¹ as rows of norm 1, for E the channels scaled to norm 1."""
    dither = _DITHER * np.exp(1j * np.arange(channels.size) ** 2).reshape(channels.shape)
    E = _unit_rows(channels) + dither
    beams = np.linalg.solve(E @ E.conj().T + _ZERO_FORCING_LOADING * np.eye(len(E)), E)
    return _unit_rows(np.asarray(beams.conj(), np.complex128))
