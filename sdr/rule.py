"""The radio's side of the safety rule (docs/radio.md), with no I/O and no clock.

Covert samples go out only with a `permit`, which the newest plan gives until its lease ends. A hold is
acknowledged only once the caller has said that all permitted samples have `left` the antennas.
Times are seconds on one monotonic clock. That stands still while the host sleeps, so the caller must then
`mute`, as `RadioClient` does.
"""

import math
import secrets
from contextlib import suppress
from typing import NamedTuple, TypeGuard

from ..protocol import VERSION
from .arrays import Fields
from .precoding import Precoding, read_precoding, read_radar_alone

_REMEMBERED_MEASUREMENTS = 2048
# What reading a damaged plan can raise.
_UNUSABLE = (KeyError, TypeError, ValueError)


class Stamp(NamedTuple):
    """The beginning of a measurement: its number, its Unix time, and the pattern then latched.

    can_embed: what the radio declares with that measurement.
    """

    seq: int
    time: float
    pattern_id: int | None
    can_embed: bool = False

    def message(self, kind: str, fields: Fields) -> Fields:
        """An estimate ("csi") or a "measurement" with these channel fields."""
        header = {"v": VERSION, "type": kind, "seq": self.seq, "time": self.time}
        if kind == "measurement":
            header["pattern_id"] = self.pattern_id
        if self.can_embed:
            header["can_embed"] = True
        return header | fields


class Follower:
    """Follows the daemon's plans.

    antennas: Nt. It is needed for GNU Radio's flat arrays; if given, a plan for another number stays off air.
    can_embed: a promise that every sample comes from `precoding.signal`, and so that R is sent whenever
        an embedded stream is off. Each stamp passes it on to the daemon.
    plan: the fields of the newest plan. precoding: that of the last plan with artificial noise, which goes on
        unscaled under a hold. lease_end: until when covert samples may be on air.
    """

    def __init__(
        self, antennas: int | None = None, first_seq: int | None = None, *, can_embed: bool = False
    ) -> None:
        self.antennas = antennas
        self.can_embed = can_embed
        self.plan: Fields = {}
        self.precoding: Precoding | None = None
        self.lease_end = -math.inf
        self.why_off = "no plan has come"
        # With a random start, no plan for an earlier run of the radio names one of our measurements.
        self._next_seq = secrets.randbits(31) if first_seq is None else first_seq
        self._began_at: dict[int, float] = {}
        self._on_their_way = False
        self._quiet_at = -math.inf
        self._last_asked_until = -math.inf
        self.owes_ack = False

    @property
    def pattern_id(self) -> int | None:
        """The number of the latched pattern. It is None while the layers change."""
        return self.plan.get("pattern_id")

    def begin(self, now: float, unix_time: float) -> Stamp:
        """Call this before the pilots of a measurement go out: a lease counts from here."""
        seq = self._next_seq
        self._next_seq += 1
        self._began_at[seq] = now
        self._began_at.pop(seq - _REMEMBERED_MEASUREMENTS, None)
        return Stamp(seq, unix_time, self.pattern_id, self.can_embed)

    def follow(self, message: object, now: float) -> bool:
        """Act on a message from the daemon, and return whether it is a new plan. A repeat extends nothing."""
        if not is_plan(message):
            return False
        self.owes_ack = True
        if message["seq"] == self.plan.get("seq"):
            return False
        self.plan = message
        self.lease_end = -math.inf
        try:
            self._adopt(message, now)
        except _UNUSABLE as error:
            self.why_off = f"plan {message['seq']} cannot be used: {error}"
        if self.precoding is not None and self.precoding.embedded and message.get("covert") is not True:
            # Anyone can hear the pattern change that follows an acknowledgement. So a hold waits for the last
            # block whether or not that had streams.
            self._quiet_at = max(self._quiet_at, self._last_asked_until)
        return True

    def permit(self, until: float) -> bool:
        """Whether covert samples may be sent whose last will have left the antennas by `until`.

        If so, they count as on their way until `left` is called.
        """
        self._last_asked_until = until
        if not until < self.lease_end:
            return False
        self._on_their_way = True
        return True

    def left(self, at: float) -> None:
        """Every permitted sample has left the antennas by `at`, which may lie ahead."""
        if self._on_their_way:
            self._on_their_way = False
            self._quiet_at = max(self._quiet_at, at)

    def mute(self, why: str) -> None:
        """After a fault: no covert streams until there is a plan from a later measurement."""
        self.lease_end = -math.inf
        self.why_off = why
        self._began_at.clear()

    def acknowledgement(self, now: float) -> Fields | None:
        """The acknowledgement that is due, if any. The daemon changes the pattern on that of a hold."""
        quiet = not self._on_their_way and now >= self._quiet_at
        if not self.owes_ack or not (quiet or self.plan.get("covert") is True):
            return None
        self.owes_ack = False
        return {"v": VERSION, "type": "ack", "seq": self.plan["seq"], "lease_s": self.plan.get("lease_s")}

    def _adopt(self, plan: Fields, now: float) -> None:
        has_R0 = plan.get("R0") is not None
        if has_R0:
            self._take_precoding(plan)
        began_at = self._began_at.get(plan.get("csi_seq", -1))
        if plan.get("covert") is not True:
            self.why_off = str(plan.get("reason") or "a hold")
        elif not has_R0:
            raise ValueError("it has no R0")
        elif began_at is None:
            self.why_off = "the plan is for a measurement that this radio does not know"
        else:
            self.lease_end = _lease_end(plan, began_at, now)
            self.why_off = "the lease ended"

    def _take_precoding(self, plan: Fields) -> None:
        try:
            self.precoding = read_precoding(plan, self.antennas, self.can_embed)
        except _UNUSABLE:
            with suppress(*_UNUSABLE):  # with no R to follow either, the last precoding goes on
                self.precoding = read_radar_alone(plan, self.antennas, self.can_embed)
            raise


def is_plan(message: object) -> TypeGuard[Fields]:
    """Whether a message has the version, the type and the number of a plan. Nothing else is checked."""
    if not isinstance(message, dict):
        return False
    version, kind = message.get("v"), message.get("type")
    if not (isinstance(version, int | float) and isinstance(kind, str)):  # an array would not compare
        return False
    return version == VERSION and kind == "plan" and type(message.get("seq")) is int


def _lease_end(plan: Fields, began_at: float, now: float) -> float:
    """It counts from the measurement, so that no queue can stretch it. An older daemon sends no `lease_s`."""
    remaining_s = float(plan["valid_for_s"])
    lease_s = remaining_s if plan.get("lease_s") is None else float(plan["lease_s"])
    if not math.isfinite(lease_s + remaining_s):
        raise ValueError("its lease is not finite")
    return min(began_at + lease_s, now + remaining_s)
