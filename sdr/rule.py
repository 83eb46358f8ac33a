"""The radio's side of the safety rule (docs/radio.md), with no I/O and no clock.

Covert samples go out only with a `permit`, which the newest plan gives until its lease ends. A hold is
acknowledged only once the caller has said that all permitted samples have `left` the antennas.
Times are seconds on one monotonic clock. That stands still while the host sleeps, so the caller must then
`mute`, as `RadioClient` does.
"""

import math
import secrets
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import numpy as np

from ..protocol import VERSION
from .arrays import Complex, Fields
from .noise import secret_noise

_REMEMBERED_MEASUREMENTS = 2048
# A mask has low rank. Eigenvalues under this share of the largest are rounding.
_ROUNDING = 1e-14


class Stamp(NamedTuple):
    """The beginning of a measurement: its number, its Unix time, and the pattern then latched."""

    seq: int
    time: float
    pattern_id: int | None

    def message(self, kind: str, fields: Fields) -> Fields:
        """An estimate ("csi") or a "measurement" with these channel fields."""
        header = {"v": VERSION, "type": kind, "seq": self.seq, "time": self.time}
        if kind == "measurement":
            header["pattern_id"] = self.pattern_id
        return header | fields


@dataclass(frozen=True, eq=False)
class Precoding:
    """What a plan tells the antennas to send. A per-atom plan has one row.

    w: (F, K, Nt), the users' beams. mask_root: (F, Nt, rank), an S with R0 = S·Sᴴ in each row.
    """

    w: Complex
    mask_root: Complex

    def mask(self, count: int) -> Complex:
        """(F, Nt, count): fresh samples of x0 ~ CN(0, R0)."""
        rows, _, rank = self.mask_root.shape
        return self.mask_root @ secret_noise(rows, rank, count)

    def streams(self, symbols: Complex) -> Complex:
        """(F, Nt, count): Σ w_k·s_k for symbols (F, K, count) of unit power. Sending it needs a permit."""
        return self.w.transpose(0, 2, 1) @ symbols


class Follower:
    """Follows the daemon's plans.

    antennas: Nt. It is needed for GNU Radio's flat arrays; if given, a plan for another number stays off air.
    plan: the fields of the newest plan. precoding: that of the last plan with a mask, which goes on
        unscaled under a hold. lease_end: until when covert samples may be on air.
    """

    def __init__(self, antennas: int | None = None, first_seq: int | None = None) -> None:
        self.antennas = antennas
        self.plan: Fields = {}
        self.precoding: Precoding | None = None
        self.lease_end = -math.inf
        self.why_off = "no plan has come"
        # With a random start, no plan for an earlier run of the radio names one of our measurements.
        self._next_seq = secrets.randbits(31) if first_seq is None else first_seq
        self._began_at: dict[int, float] = {}
        self._on_their_way = False
        self._quiet_at = -math.inf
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
        return Stamp(seq, unix_time, self.pattern_id)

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
        except (KeyError, TypeError, ValueError) as error:
            self.why_off = f"plan {message['seq']} cannot be used: {error}"
        return True

    def permit(self, until: float) -> bool:
        """Whether covert samples may be sent whose last will have left the antennas by `until`.

        If so, they count as on their way until `left` is called.
        """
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
        has_mask = plan.get("R0") is not None
        if has_mask:
            self.precoding = _read_precoding(plan, self.antennas)
        began_at = self._began_at.get(plan.get("csi_seq", -1))
        if plan.get("covert") is not True:
            self.why_off = str(plan.get("reason") or "a hold")
        elif not has_mask:
            raise ValueError("it has no R0")
        elif began_at is None:
            self.why_off = "the plan is for a measurement that this radio does not know"
        else:
            self.lease_end = _lease_end(plan, began_at, now)
            self.why_off = "the lease ended"


def is_plan(message: object) -> TypeGuard[Fields]:
    if not isinstance(message, dict):
        return False
    return message.get("v") == VERSION and message.get("type") == "plan" and type(message.get("seq")) is int


def _lease_end(plan: Fields, began_at: float, now: float) -> float:
    """It counts from the measurement, so that no queue can stretch it. An older daemon sends no `lease_s`."""
    remaining_s = float(plan["valid_for_s"])
    lease_s = remaining_s if plan.get("lease_s") is None else float(plan["lease_s"])
    if not math.isfinite(lease_s + remaining_s):
        raise ValueError("its lease is not finite")
    return min(began_at + lease_s, now + remaining_s)


def _read_precoding(plan: Fields, antennas: int | None) -> Precoding:
    """With R0 = V·diag(λ)·Vᴴ, the mask's root is V·diag(√λ), less the columns that are zero in every row."""
    R0 = np.asarray(plan["R0"], np.complex128)
    if R0.ndim > 1:
        if antennas not in (None, R0.shape[-1]):
            raise ValueError(f"it is for {R0.shape[-1]} antennas, and this radio has {antennas}")
        antennas = R0.shape[-1]
    if antennas is None:
        raise ValueError("its arrays are flat, and the number of antennas is not known")
    R0 = R0.reshape(-1, antennas, antennas)
    w = np.asarray(() if plan.get("w") is None else plan["w"], np.complex128)
    w = w.reshape(len(R0), w.size // (len(R0) * antennas or 1), antennas)
    if not (np.isfinite(R0).all() and np.isfinite(w).all()):
        raise ValueError("its beams are not finite")

    powers, axes = np.linalg.eigh(R0)
    powers = np.where(powers > _ROUNDING * powers[:, -1:], powers, 0.0)
    used = powers.any(axis=0)
    return Precoding(w, axes[:, :, used] * np.sqrt(powers[:, None, used]))
