"""The rows of a band, solved one after another in the same working arrays."""

import numpy as np
from numpy.typing import NDArray

from ...model import Band, Complex, Real
from ..solution import Stop
from .design import TOLERANCE, Design
from .optics import fixed_optics
from .problem import Problem, ask_for

FIRST_PRICE = 0.03


class Rows:
    """A `design` that is turned to each row in turn, and where each row was left.

    points, multipliers: (F, ·). started: (F,), whether a row has a point to go on from.
    """

    def __init__(self, band: Band, problems: Problem, free: range | None) -> None:
        first = problems.row(0)
        own = Problem(first.probes.copy(), first.limits.copy(), first.targets.copy(), *first[3:])
        feed = np.zeros((first.probes.shape[1], band.tx.shape[1] + band.rx.shape[1]), np.complex128)
        self.design = Design(fixed_optics(feed, band.tx.shape[1]), own, free=free)
        self.points = np.zeros((band.rows, len(self.design.x)))
        self.multipliers = np.zeros((band.rows, len(self.design.multipliers)))
        self.started = np.zeros(band.rows, bool)
        self.reload(band, problems)

    def reload(self, band: Band, problems: Problem) -> None:
        """Turn to other channels of the same shape."""
        feed, tx_antennas = self.design.lagrangian.optics.feed, band.tx.shape[1]
        feed[:] = 0
        feed[: len(band.tx), :tx_antennas] = band.tx
        feed[: len(band.rx), tx_antennas:] = band.rx
        self.problems, self.design.busy_s = problems, 0.0

    def enter(self, row: int, sinrs: Real | None = None) -> None:
        """Load a row's problem, with other SINRs for its users if given."""
        self.design.reload(self.problems.row(row))
        if sinrs is not None:
            ask_for(self.design.problem.limits[: len(sinrs)], sinrs)

    def resume(self, row: int) -> None:
        """Go to the point where this row was left, which may be a neighbour of the one entered."""
        self.design.x[:], self.design.multipliers[:] = self.points[row], self.multipliers[row]

    def start_cold(self) -> None:
        self.design.start_cold(self.design.lagrangian.optics.feed, FIRST_PRICE)

    def solve(
        self, warm: bool, deadline: float, u: Complex | None = None, muted: NDArray[np.bool_] | None = None
    ) -> Stop:
        """Descend from the present point if `warm`, and from scratch if that leads nowhere.

        A given u stays fixed. A `muted` stream starts at zero, where it has no slope and so stays.
        """
        if not warm:
            self.start_cold()
        if u is not None:
            self.design.receivers[:] = u
        if muted is not None:
            self.design.streams[muted] = 0
        stop = self.design.run(deadline, TOLERANCE)
        if warm and not self.design.feasible and stop is not Stop.BUDGET:
            return self.solve(False, deadline, u, muted)
        return stop

    def leave(self, row: int) -> None:
        self.points[row], self.multipliers[row] = self.design.x, self.design.multipliers
        self.started[row] = True
