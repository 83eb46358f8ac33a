"""Sorting what a radio sent: the newest valid estimate, acknowledgements and rejections. No I/O."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...csi.measured import Measured
from ...model import Complex, Estimate, InputError
from ...protocol import VERSION
from ...protocol.quoting import shown
from ...wording import quantity
from .fields import Kind
from .values import Fields, single, whole_number

OTHER_TYPES = ("sounding",)
_TYPE_OF: dict[Kind, str] = {"per-atom": "csi", "measured": "measurement"}
# Two readings of one instant differ by this much once they have passed through both of our clocks.
_CLOCK_NOISE_S = 2e-4
_MAX_DOUBT_CHARACTERS = 300


@dataclass(frozen=True, eq=False)
class Measurement:
    """A valid estimate of either kind, not yet widened, with its message. Times are monotonic.

    timed: whether `measured_at` is the radio's own `time`, and not the message's arrival.
    """

    seq: int
    estimate: Estimate | Measured
    measured_at: float
    arrived_at: float
    fields: Fields
    pattern_id: int | None = None
    timed: bool = True

    @property
    def can_embed(self) -> bool:
        """Whether the radio declares that it sends R whenever streams are off. To MATLAB, true is 1."""
        declared = single(self.fields.get("can_embed"))
        return type(declared) in (bool, int, float) and declared == 1

    @property
    def duty(self) -> float:
        """The largest share of the time that the radio has streams on air. It is 1 if none is given."""
        declared = single(self.fields.get("duty"))
        return declared if isinstance(declared, float) and 0 < declared < 1 else 1.0

    @property
    def doubt(self) -> str:
        """Why the radio itself does not vouch for the wardens, if it does not."""
        doubt = self.fields.get("doubt")
        return "" if doubt is None else str(doubt)[:_MAX_DOUBT_CHARACTERS]

    def repeats(self, other: "Measurement | None") -> bool:
        """Whether both are the same measured channels, whose copy would show that nobody moves."""
        if other is None or other.seq != self.seq:
            return False
        new, old = self.estimate, other.estimate
        if not (isinstance(new, Measured) and isinstance(old, Measured)):
            return False
        return np.array_equal(new.to_users, old.to_users) and np.array_equal(new.echoes, old.echoes)

    def reuses_seq_of(self, other: "Measurement | None") -> bool:
        """Whether it has the other's number, though its users' channels show that it is no copy."""
        return other is not None and other.seq == self.seq and not np.array_equal(self._users, other._users)

    @property
    def _users(self) -> Complex:
        return self.estimate.to_users if isinstance(self.estimate, Measured) else self.estimate.h

    def shares_time_with(self, other: "Measurement | None") -> bool:
        """Whether both claim to have begun at the very same instant."""
        time = self.fields.get("time")
        return other is not None and time is not None and time == other.fields.get("time")


@dataclass(frozen=True)
class Rejection:
    """`cause` is a fixed word for counting. docs/radio.md lists them."""

    cause: str
    detail: str


@dataclass
class Inbox:
    """What one drain found. Each of the `warnings` about a radio's mistake comes once in a link's life.

    reads_lease: whether the last of the `acks` returned its plan's `lease_s`.
    unheard: why nobody is taken to hear the plans, if so.
    """

    measurement: Measurement | None = None
    superseded: int = 0
    other_pattern: int = 0
    acks: list[int] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    others: list[Fields] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reads_lease: bool = False
    unheard: str = ""


class Candidate(NamedTuple):
    """An estimate whose arrays are not checked yet. `stamp` is its `time` on the monotonic clock."""

    seq: int
    stamp: float | None
    fields: Fields


def sort_message(
    fields: Fields, clock_offset_s: float, inbox: Inbox, expected: Kind = "per-atom"
) -> Candidate | None:
    """Put a message where it belongs, or return it if it is an estimate. The offset is wall − monotonic."""
    for name in ("v", "seq", "time", "pattern_id"):
        if name in fields:
            fields[name] = single(fields[name])
    version = fields.get("v")
    kind = fields.get("type")
    if isinstance(kind, bytes):
        kind = fields["type"] = kind.decode("latin-1")
    if type(version) not in (int, float) or version != VERSION:
        inbox.rejections.append(Rejection("version", f"v is {shown(version)}, expected {VERSION}"))
    elif not isinstance(kind, str) or kind not in (*_TYPE_OF.values(), "ack", *OTHER_TYPES):
        detail = f"type is {shown(kind)}, expected {_TYPE_OF[expected]!r} or 'ack'"
        inbox.rejections.append(Rejection("type", detail))
    elif kind == _TYPE_OF[expected]:
        return Candidate(whole_number(fields, "seq"), _stamp(fields, clock_offset_s), fields)
    elif kind in _TYPE_OF.values():
        detail = f'type is {kind!r}, but [radio] estimates = "{expected}" takes {_TYPE_OF[expected]!r}'
        inbox.rejections.append(Rejection("type", detail))
    elif kind == "ack":
        inbox.acks.append(whole_number(fields, "seq"))
        inbox.reads_lease = fields.get("lease_s") is not None
    else:
        inbox.others.append(fields)
    return None


def _stamp(fields: Fields, clock_offset_s: float) -> float | None:
    seconds = fields.get("time")
    if seconds is None:
        return None
    if type(seconds) not in (int, float) or not math.isfinite(seconds):
        raise InputError(f"time is {shown(seconds)}, expected Unix seconds")
    return seconds - clock_offset_s


@dataclass(frozen=True)
class Arrival:
    """A batch of messages arrived between `earliest` and `latest`, on the monotonic clock."""

    earliest: float
    latest: float
    max_age_s: float
    tolerance_s: float

    def believes(self, candidate: Candidate) -> bool:
        """Whether it has a stamp, and one from before its arrival."""
        return candidate.stamp is not None and candidate.stamp <= self.latest

    def measured_at(self, candidate: Candidate) -> float:
        """Its stamp if that is believable, and else its earliest possible arrival."""
        stamp = candidate.stamp
        return stamp if stamp is not None and self.believes(candidate) else self.earliest

    def objection(self, candidate: Candidate, in_use: Measurement | None) -> Rejection | None:
        """Why the estimate's time rules it out, if it does."""
        seq, stamp, _ = candidate
        if stamp is not None and stamp > self.latest + self.tolerance_s:
            return Rejection(
                "future",
                f"estimate {seq} has a time {quantity(stamp - self.latest, 's')} in the future, over "
                f"clock_tolerance_ms = {self.tolerance_s * 1e3:g}; send Unix seconds from a shared clock",
            )
        age_s = self.latest - self.measured_at(candidate)
        if age_s >= self.max_age_s:
            source = "waited in a queue for up to" if stamp is None else "has a time that lies back"
            lease = f"lease_ms = {self.max_age_s * 1e3:g}"
            age = quantity(age_s, "s")
            return Rejection("stale", f"estimate {seq} is stale: it {source} {age}, over {lease}")
        if stamp is not None and in_use is not None:
            # A higher seq shows that a small step back is only jitter.
            slack_s = _CLOCK_NOISE_S + (self.tolerance_s if seq > in_use.seq else 0.0)
            if stamp < in_use.measured_at - slack_s:
                lag = quantity(in_use.measured_at - stamp, "s")
                return Rejection("out_of_order", f"estimate {seq} was measured {lag} before {in_use.seq}")
        return None
