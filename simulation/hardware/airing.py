"""When a simulated radio has covert streams on air. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ...drivers.radio.values import Fields
from ...model import Complex, Real
from ...sdr.rule import Follower
from ..channel.world import World


class Sent(NamedTuple):
    """An estimate as it went out, with the world that it describes. Times are monotonic."""

    measured_at: float
    sent_at: float
    fields: Fields
    world: World


class Frame(NamedTuple):
    """period_s: the time up to the next frame. rates: (K,), from the SINR in each user's samples."""

    period_s: float
    rates: Real


@dataclass(frozen=True, eq=False)
class Airing:
    """Covert streams were on air under `plan` from `start` to `end`.

    covariance_after: the covariance that went on alone at `end`, by `covariance_when_off`; None if another
        covert plan followed, or was skipped.
    frame: if the airing is one frame of samples.
    """

    start: float
    end: float
    plan: Fields
    sent: Sent
    covariance_after: Complex | None = None
    frame: Frame | None = None


def covariance_when_off(plan: Mapping[str, Any]) -> Complex:
    """The covariance that a radio sends with no streams: R0, or all of R under embedded streams."""
    return plan["R0"] if plan.get("R") is None else plan["R"]


class CovertStreams:
    """Keeps streams on air while the `follower` allows. Each method returns the airing that it ended.

    It has no queue: when it stops, the last covert sample has left.
    """

    def __init__(self, follower: Follower | None = None) -> None:
        self.follower = follower or Follower(first_seq=0, can_embed=True)
        self._when_off: Complex | None = None
        # Its `end` is that of the lease, which a real radio enforces however late its software runs.
        self.airing: Airing | None = None

    @property
    def plan(self) -> Fields | None:
        return self.follower.plan or None

    def follow(self, plan: Fields, sent: Sent | None, now: float) -> Airing | None:
        """Act on a plan, made from the estimate `sent`. A repeat changes nothing."""
        ended = self.expire(now)
        if not self.follower.follow(plan, now):
            return ended
        if plan.get("R0") is not None:
            self._when_off = covariance_when_off(plan)
        before, self.airing = self.airing, None
        if sent is not None and self.follower.lease_end > now:
            self.airing = Airing(now, self.follower.lease_end, plan, sent)
        if before is None:
            return ended
        # A gap in the plans' numbers hides a plan, so the noise that now goes on may not be the airing's own.
        replanned = self.airing is not None or plan["seq"] != before.plan["seq"] + 1
        return replace(before, end=now, covariance_after=None if replanned else self._when_off)

    def expire(self, now: float) -> Airing | None:
        return self.mute(now) if self.airing is not None and self.airing.end <= now else None

    def mute(self, now: float) -> Airing | None:
        before, self.airing = self.airing, None
        return (
            None
            if before is None
            else replace(before, end=min(now, before.end), covariance_after=self._when_off)
        )
