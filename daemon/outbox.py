"""The plan on air, and its repetition for a radio that joins late or missed it."""

import math
import time
from typing import Any

from ..drivers.radio.fields import plan_fields
from ..drivers.radio.link import RadioLink
from ..model import Convention, Plan
from .safety import Hold

_REPEAT_S = 0.04


class Outbox:
    """hold: why the message on air is a hold; None while it is covert."""

    def __init__(self, link: RadioLink, convention: Convention) -> None:
        self.hold: Hold | None = None
        self.fields: dict[str, Any] = {}
        self.repeat_at = math.inf
        self._link = link
        self._convention: Convention = convention
        self._expires_at = -math.inf

    def send_covert(self, seq: int, csi_seq: int | None, plan: Plan, expires_at: float) -> None:
        self.hold, self._expires_at = None, expires_at
        self._send(plan_fields(plan, self._convention), seq, csi_seq)

    def send_hold(self, seq: int, csi_seq: int | None, plan: Plan | None, hold: Hold) -> None:
        self.hold, self._expires_at = hold, -math.inf
        arrays = {} if plan is None else plan_fields(plan, self._convention)
        self._send(arrays | {"covert": False, "reason": str(hold)}, seq, csi_seq)

    def repeat(self) -> None:
        now = time.monotonic()
        self.fields["time"] = time.time()
        self.fields["valid_for_s"] = max(self._expires_at - now, 0.0)
        self._link.publish(self.fields)
        self.repeat_at = now + _REPEAT_S

    def _send(self, fields: dict[str, Any], seq: int, csi_seq: int | None) -> None:
        self.fields = {"type": "plan", "seq": seq, "csi_seq": csi_seq, **fields}
        self.repeat()
