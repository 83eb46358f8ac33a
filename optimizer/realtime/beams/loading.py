"""Loading a band: which rows carry which user, and at what SINR.

A user's rate is the mean over all F rows. Where it has faded, or lies too near a warden, a row carries
nothing for it, and each of its other n rows is asked for the SINR 2^(rate·F/n) − 1.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Real
from ...solution import Stop
from ..compiled import now
from .rows import Rows

# A user who is left with less than this share of the rows in use is not served.
_LEAST_SHARE = 0.2
# The rows are asked for enough that this share of them can drop out without all being solved again.
_RESERVE = 0.03
# A row is not tried for a user whose radius, or any warden's, is this share of the channel's norm.
_HOPELESS_RADIUS = 0.7
# Once in so many solves, a row tries again for the users that it dropped, and factors its mask anew.
_RETRY_PERIOD = 16
# The most passes over the band, each with the SINRs that the last one's loading asks for.
_PASSES = 6


class Loading:
    """carried: (F, served users). It is kept from one estimate to the next, since fades move slowly.

    failed_multipliers: those of the rows that failed, added up, which show who is in the way.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.carried = np.ones((len(rows.points), len(rows.design.streams)), bool)
        self.failed_multipliers = np.zeros(len(rows.design.multipliers))
        self._solves = 0
        self._first_row = 0

    def solve(self, rates: Real, deadline: float, u: Complex | None, pause: Callable[[], None]) -> Stop:
        """Leave a point in every row that is in use. `pause` is called between rows."""
        count, streams = self.carried.shape
        radii = self._rows.problems.constraints["radius"]
        hopeful = radii[:, :streams] < _HOPELESS_RADIUS
        hopeful &= (radii[:, streams:] < _HOPELESS_RADIUS).all(axis=1, keepdims=True)
        hopeful &= self._rows.in_use[:, None]
        self._solves += 1
        self.failed_multipliers[:] = 0
        self.carried &= hopeful
        renewed = (np.arange(count) + self._solves) % _RETRY_PERIOD == 0

        for _ in range(_PASSES):
            loaded = self.carried.sum(axis=0)
            if self._starved(loaded):
                break
            row_rates = rates * count / np.ceil(loaded * (1 - _RESERVE))
            sinrs = np.expm1(np.minimum(row_rates * math.log(2), 100))
            if not self._load_all(hopeful, renewed, sinrs, deadline, u, pause):
                return Stop.BUDGET
            if (self.carried.sum(axis=0) * row_rates >= rates * count).all():
                return Stop.CONVERGED
            renewed[:] = False
        self._rows.started[:] &= self.carried.all(axis=1)
        self.carried[:] = True  # the next estimate gets a fresh chance
        return Stop.INFEASIBLE

    def _load_all(
        self,
        hopeful: NDArray[np.bool_],
        renewed: NDArray[np.bool_],
        sinrs: Real,
        deadline: float,
        u: Complex | None,
        pause: Callable[[], None],
    ) -> bool:
        """One pass over the band. False if time ran out."""
        count = len(self.carried)
        order = (np.arange(count) + self._first_row) % count
        for row in order[self._rows.in_use[order]].tolist():
            if self._starved(self.carried.sum(axis=0)):
                break
            wanted = hopeful[row] if renewed[row] else self.carried[row]
            if now() > deadline or not self._load(row, wanted, sinrs, bool(renewed[row]), deadline, u):
                self._first_row = row  # the next solve begins with the rows that had no turn
                return False
            pause()
        return True

    def _starved(self, loaded: NDArray[np.intp]) -> bool:
        return bool((loaded < _LEAST_SHARE * np.count_nonzero(self._rows.in_use)).any())

    def _load(
        self,
        row: int,
        wanted: NDArray[np.bool_],
        sinrs: Real,
        renewed: bool,
        deadline: float,
        u: Complex | None,
    ) -> bool:
        """Solve a row for as many of the wanted users as it can carry. False if time ran out."""
        rows, design, wanted = self._rows, self._rows.design, wanted.copy()
        source = row if rows.started[row] else row - 1  # neighbouring rows have much the same channels
        warm = bool(rows.started[source]) and not (wanted & ~self.carried[source]).any()
        while True:
            rows.enter(row, sinrs * wanted)
            if warm:
                rows.resume(source)
                if renewed or source != row:
                    design.refactor_mask()
            stop = rows.solve(warm, deadline, None if u is None else u[row], ~wanted)
            if design.feasible or not wanted.any():
                break
            if stop is Stop.BUDGET:
                return False
            self.failed_multipliers += design.multipliers
            wanted[np.argmax(design.multipliers[: len(wanted)] * wanted)] = False
            warm = False
        self.carried[row] = wanted
        rows.leave(row)
        return True
