"""What each warden has been told by everything that was sent since it appeared.

A plan's DEP holds for one block of `warden_samples`. A warden who keeps listening gets `bandwidth_hz`
independent samples for each second that the radio sends, which is the share `duty` of the time. Their
divergences add up over the plans i and their times in force t_i:

    D = Σ_i ν_i·bandwidth·duty_i·t_i,    DEP ≥ 1 − √(D/2)

A hold adds nothing, and takes nothing back. None of this is promised.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model import Complex, Plan
from ...model.certificate.detection import dep_for, divergences


class Wardens(NamedTuple):
    """The wardens of one covert plan.

    told: (Q,), each one's ν, the divergence of one sample. channels: (Q, n), or (F, Q, n) by subband.
        None if a recording has not kept them.
    pattern_id: of the pattern under which the channels were measured; None if they hold for any.
    """

    told: list[float]
    channels: Complex | None
    pattern_id: int | None

    @staticmethod
    def of(plan: Plan, pattern_id: int | None) -> "Wardens":
        return Wardens(divergences(plan.certificate.excess_ratio), plan.estimate.a, pattern_id)


class Exposure:
    """Follows what goes on air. The radio names no warden, so one is known by its place in the list."""

    def __init__(self) -> None:
        self._wardens: Wardens | None = None
        self._totals: list[float] = []
        self._since = self._until = -math.inf
        self._samples_per_s: float | None = None

    def covert(
        self, wardens: Wardens, now: float, valid_for_s: float, bandwidth_hz: float | None, duty: float = 1.0
    ) -> None:
        """A covert plan goes on air, until its lease ends or something else does."""
        self._totals = self._told(now)
        if len(wardens.told) != len(self._totals):
            self._totals = _handed_on(self._totals, self._wardens, wardens)
        self._wardens, self._samples_per_s = wardens, bandwidth_hz and bandwidth_hz * duty
        self._since, self._until = now, now + valid_for_s

    def hold(self, now: float) -> None:
        """The wardens are remembered, also if the hold is because the radar has lost them."""
        self._until = min(self._until, now)

    def dep(self, now: float) -> list[float]:
        """For each warden of the last covert plan. Empty while that plan's bandwidth is not known."""
        return [dep_for(told, 1) for told in self._told(now)] if self._samples_per_s else []

    def _told(self, now: float) -> list[float]:
        """D for each warden. Time on air at an unknown bandwidth may have told it anything."""
        if self._wardens is None or (on_air_s := min(now, self._until) - self._since) <= 0:
            return self._totals
        samples = on_air_s * (self._samples_per_s or math.inf)
        pairs = zip(self._totals, self._wardens.told, strict=True)
        return [total + samples * told if told else total for total, told in pairs]


def _handed_on(totals: list[float], before: Wardens | None, after: Wardens) -> list[float]:
    """The totals after wardens have come or gone. Those who stayed are the ones whose channels match best.

    Where the channels cannot be compared, each warden may be the one who has heard most.
    """
    handed = [0.0] * len(after.told)
    if before is None or not (totals and handed):
        return handed
    if before.channels is None or after.channels is None:
        return [max(totals)] * len(handed)
    old, new = _directions(before.channels), _directions(after.channels)
    if before.pattern_id != after.pattern_id or old.shape[::2] != new.shape[::2]:
        return [max(totals)] * len(handed)
    likeness = np.abs(old.conj() @ new.mT).mean(axis=0)
    for _ in range(min(likeness.shape)):
        was, stayed = np.unravel_index(likeness.argmax(), likeness.shape)
        handed[stayed] = totals[was]
        likeness[was], likeness[:, stayed] = -1, -1
    return handed


def _directions(channels: Complex) -> Complex:
    """(F, Q, n), of norm 1."""
    by_row = channels.reshape(-1, *channels.shape[-2:])
    return by_row / (np.linalg.norm(by_row, axis=2, keepdims=True) + 1e-300)
