"""The subbands, solved one after another in the same working arrays."""

import numpy as np
from numpy.typing import NDArray

from ....model import Band, Beams, Complex, Real, Service
from ...solution import Stop
from ..descent.design import TOLERANCE, Design
from ..descent.optics import fixed_optics
from ..descent.problem import demands_of, empty_problems, enter_subband, pose

# Each constraint's λ at a cold start.
FIRST_MULTIPLIER = 0.03
# A constraint that had room has a λ near 0, and would take ten rounds to bind again on the next estimate.
# A floor as high as the cold start's would disturb the solution, and double the time of a warm solve.
_LEAST_WARM_MULTIPLIER = 1e-3
_AS_POSED = np.empty(0)


class Subbands:
    """A `design` that is turned to each subband in turn, and where each subband was left.

    It serves `users`, with artificial noise of this rank, and moves only the `free` columns. `load` gives it
    channels.
    points, multipliers: (F, ·). started: (F,), whether a subband has a point to go on from.
    in_use: (F,), the subbands that get power. Each of them has the budget over their share of the band.
    """

    def __init__(
        self,
        band: Band,
        service: Service,
        users: NDArray[np.intp],
        artificial_noise_rank: int,
        free: range | None,
    ) -> None:
        self.problems = empty_problems(
            band.arrays, band.right is None, service, len(users), artificial_noise_rank
        )
        self._demands = demands_of(service, users, band.users)
        self._users, self._all_users = users, band.users
        self._budget_w = self._demands.power_w
        self.in_use = np.ones(band.rows, bool)
        antennas = band.tx.shape[1] + band.rx.shape[1]
        self._feed = np.zeros((self.problems.channels.shape[2], antennas), np.complex128)
        self._tx = self._feed[: len(band.tx), : band.tx.shape[1]]
        self._rx = self._feed[: len(band.rx), band.tx.shape[1] :]
        optics = fixed_optics(self._feed, self._tx.shape[1])
        self.design = Design(optics, self.problems.subband(0).copy(), free=free)
        self.points = np.zeros((band.rows, len(self.design.x)))
        self.multipliers = np.zeros((band.rows, len(self.design.multipliers)))
        self.started = np.zeros(band.rows, bool)

    def load(self, band: Band) -> None:
        """Turn to channels of the same shape as the first."""
        self._tx[...] = band.tx
        self._rx[...] = band.rx
        if band.rows > 1:
            self.in_use = band.rows_in_use
            self._demands = self._demands._replace(power_w=self._budget_w * float(band.power_shares.max()))
        pose(band.arrays, self._demands, self.problems)
        self.design.busy_s = 0.0

    @property
    def subband_power_w(self) -> float:
        return self._demands.power_w

    def beams(self) -> Beams:
        """The beams of all subbands. One that never had a point gets one, so that they can be judged."""
        if (missing := ~self.points[:, :-1].any(axis=1)).any():
            self.start_cold()
            self.points[missing] = self.design.x
        beams = self.design.beams(self._users, self._all_users, self.subband_power_w, self.points)
        if self.in_use.all():
            return beams
        lit = self.in_use[:, None, None]
        return Beams(beams.w * lit, beams.R0 * lit, beams.u)

    def enter(self, subband: int, sinrs: Real = _AS_POSED) -> None:
        """Take a subband's problem, with other SINRs for its users if given."""
        enter_subband(self.problems, subband, sinrs, self.design.problem)
        self.design.descent.loss[0] = np.inf

    def resume(self, subband: int) -> None:
        """Go to the point where this subband was left, which may be a neighbour of the one entered."""
        self.design.x[:], self.design.multipliers[:] = self.points[subband], self.multipliers[subband]

    def start_cold(self) -> None:
        self.design.start_cold(self._feed, FIRST_MULTIPLIER)

    def solve(
        self, warm: bool, deadline: float, u: Complex | None = None, muted: NDArray[np.bool_] | None = None
    ) -> Stop:
        """Descend from the present point if `warm`, and from scratch if that leads nowhere.

        A given u stays fixed. A `muted` stream starts at zero, where it has no gradient and so stays.
        """
        if warm:
            np.maximum(self.design.multipliers, _LEAST_WARM_MULTIPLIER, out=self.design.multipliers)
        else:
            self.start_cold()
        if u is not None:
            self.design.receivers[:] = u
        if muted is not None:
            self.design.streams[muted] = 0
        stop = self.design.run(deadline, TOLERANCE)
        if warm and not self.design.feasible and stop is not Stop.BUDGET:
            return self.solve(False, deadline, u, muted)
        return stop

    def leave(self, subband: int) -> None:
        self.points[subband], self.multipliers[subband] = self.design.x, self.design.multipliers
        self.started[subband] = True
