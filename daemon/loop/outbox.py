"""The plan on air, and its repetition for a radio that joins late or missed it."""

import math
from typing import Any

from ...drivers.radio.fields import plan_fields
from ...drivers.radio.link import Measurement, RadioLink
from ...model import Plan, States
from ...protocol.clock import Clock
from .safety import Cause, Hold

# Radios are promised a copy every 100 ms.
_REPEAT_S = 0.04
_LATE = Hold(
    Cause.LATE,
    "the estimate is older than half of its plan's lease, and the radio's acknowledgements do not show "
    "that it reads lease_s, so it has stopped the streams early",
)


class Outbox:
    """Sends plans and holds.

    hold: why the message on air is a hold; None while it is covert.
    radio_reads_lease: whether the radio's last acknowledgement had `lease_s`.
    unheard: why nobody is taken to hear the plans, if so. They go on, for whoever joins.
    latch: what every message says of the pattern, if the radio measures under it.
    """

    def __init__(self, link: RadioLink, clock: Clock) -> None:
        self._clock = clock
        self.hold: Hold | None = None
        self.fields: dict[str, Any] = {}
        self.latch: dict[str, int | States | None] = {}
        self.repeat_at = math.inf
        self.radio_reads_lease = False
        self.unheard = ""
        self._link = link
        self._expires_at = self._early_end_at = -math.inf

    def announces(self, latch: dict[str, int | States | None]) -> bool:
        """Whether the messages already say this of the pattern."""
        return latch.get("pattern_id", ...) == self.latch.get("pattern_id", ...)

    def send_covert(self, seq: int, measurement: Measurement, plan: Plan, expires_at: float) -> None:
        self.hold = None
        self._expires_at = expires_at
        lease = {"lease_s": expires_at - measurement.measured_at}
        self._send(plan_fields(plan) | lease, seq, measurement.seq)
        self._early_end_at = measurement.measured_at + self.fields["valid_for_s"]

    def send_hold(self, seq: int, csi_seq: int | None, plan: Plan | None, hold: Hold) -> None:
        self.hold = hold
        self._expires_at = -math.inf
        arrays = {} if plan is None else plan_fields(plan)
        self._send(arrays | {"covert": False, "reason": str(hold), "lease_s": 0.0}, seq, csi_seq)

    def why_off_air(self, now: float) -> Hold | None:
        """None while the radio has reason to send covert streams.

        One that does not read `lease_s` counts `valid_for_s` from the measurement, which takes the
        estimate's age off the lease a second time.
        """
        if self.hold is None and self.unheard:
            return Hold(Cause.UNHEARD, self.unheard)
        if self.hold is None and not self.radio_reads_lease and now >= self._early_end_at:
            return _LATE
        return self.hold

    def repeat(self) -> None:
        """Publish the message on air, with what is now left of its lease."""
        # In this order, a pause between the two readings can only make time + valid_for_s earlier.
        self.fields["time"] = self._clock.time()
        now = self._clock.monotonic()
        self.fields["valid_for_s"] = max(self._expires_at - now, 0.0)
        self._link.publish(self.fields)
        self.repeat_at = now + _REPEAT_S

    def _send(self, fields: dict[str, Any], seq: int, csi_seq: int | None) -> None:
        self.fields = {"type": "plan", "seq": seq, "csi_seq": csi_seq, **fields, **self.latch}
        if self.fields.get("states", ...) is None:
            del self.fields["states"]
        self.repeat()
