"""Loading a band: which subbands carry which user, and at what SINR.

A user's rate is the mean over all F subbands. Where it has faded, or lies too near a warden, a subband
carries nothing for it, and each of its other n subbands is asked for the SINR 2^(rate·F/n) − 1.

`closed_form` does the same job in a fraction of the time, so this is only its fallback. It is kept because
near the edge of feasibility it often reaches a higher rate: see docs/fast-path.md.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Real
from ...solution import Stop
from ..compiled import now
from .subbands import Subbands

# A user who is left with less than this share of the subbands in use is not served. The SINR that those would
# need grows exponentially, so further passes would be in vain.
_LEAST_SHARE = 0.2
# The subbands are asked for enough that this share of them can drop out without all being solved again.
_RESERVE = 0.03
# A subband is not tried for a user whose radius, or any warden's, is this share of the channel's norm.
_HOPELESS_RADIUS = 0.7
# Once in so many solves, a subband tries again for the users that it dropped, and factors its artificial
# noise anew.
_RETRY_PERIOD = 16
# The most passes over the band, each with the SINRs that the last one's loading asks for.
_PASSES = 6


class Loading:
    """carried: (F, served users). It is kept from one estimate to the next, since fades move slowly.

    failed_multipliers: those of the subbands that failed, added up, which show who is in the way.
    """

    def __init__(self, subbands: Subbands) -> None:
        self._subbands = subbands
        self.carried = np.ones((len(subbands.points), len(subbands.design.streams)), bool)
        self.failed_multipliers = np.zeros(len(subbands.design.multipliers))
        self._solves = 0
        self._first_subband = 0

    def solve(self, rates: Real, deadline: float, u: Complex | None, pause: Callable[[], None]) -> Stop:
        """Leave a point in every subband that is in use. `pause` is called between subbands."""
        count, streams = self.carried.shape
        radii = self._subbands.problems.constraints["radius"]
        hopeful = radii[:, :streams] < _HOPELESS_RADIUS
        hopeful &= (radii[:, streams:] < _HOPELESS_RADIUS).all(axis=1, keepdims=True)
        hopeful &= self._subbands.in_use[:, None]
        self._solves += 1
        self.failed_multipliers[:] = 0
        self.carried &= hopeful
        renewed = (np.arange(count) + self._solves) % _RETRY_PERIOD == 0

        for _ in range(_PASSES):
            loaded = self.carried.sum(axis=0)
            if self._starved(loaded):
                break
            subband_rates = rates * count / np.ceil(loaded * (1 - _RESERVE))
            sinrs = np.expm1(np.minimum(subband_rates * math.log(2), 100))
            if not self._load_all(hopeful, renewed, sinrs, deadline, u, pause):
                return Stop.BUDGET
            if (self.carried.sum(axis=0) * subband_rates >= rates * count).all():
                return Stop.CONVERGED
            renewed[:] = False
        self._subbands.started[:] &= self.carried.all(axis=1)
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
        order = (np.arange(count) + self._first_subband) % count
        for subband in order[self._subbands.in_use[order]].tolist():
            if self._starved(self.carried.sum(axis=0)):
                break
            wanted = hopeful[subband] if renewed[subband] else self.carried[subband]
            if now() > deadline or not self._load(
                subband, wanted, sinrs, bool(renewed[subband]), deadline, u
            ):
                self._first_subband = subband  # the next solve begins with the subbands that had no turn
                return False
            pause()
        return True

    def _starved(self, loaded: NDArray[np.intp]) -> bool:
        return bool((loaded < _LEAST_SHARE * np.count_nonzero(self._subbands.in_use)).any())

    def _load(
        self,
        subband: int,
        wanted: NDArray[np.bool_],
        sinrs: Real,
        renewed: bool,
        deadline: float,
        u: Complex | None,
    ) -> bool:
        """Solve a subband for as many of the wanted users as it can carry. False if time ran out."""
        subbands, design, wanted = self._subbands, self._subbands.design, wanted.copy()
        source = (
            subband if subbands.started[subband] else subband - 1
        )  # neighbouring subbands have much the same channels
        warm = bool(subbands.started[source]) and not (wanted & ~self.carried[source]).any()
        while True:
            subbands.enter(subband, sinrs * wanted)
            if warm:
                subbands.resume(source)
                if renewed or source != subband:
                    design.refactor_artificial_noise()
            stop = subbands.solve(warm, deadline, None if u is None else u[subband], ~wanted)
            if design.feasible or not wanted.any():
                break
            if stop is Stop.BUDGET:
                return False
            self.failed_multipliers += design.multipliers
            wanted[np.argmax(design.multipliers[: len(wanted)] * wanted)] = False
            warm = False
        self.carried[subband] = wanted
        subbands.leave(subband)
        return True
