"""What a driver for one kind of board has to do, and the timing rules that all drivers share."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar

from ...model import States
from .identity import Identity
from .port import LinkError, Port
from .spec import LayerSpec, NoOptions

# What a board and a USB bridge may add to the time on the wire before a request is sent again.
_TURNAROUND_S = 0.02


class Silent(LinkError):
    """No usable answer came in time."""


class Driver(ABC):
    """Speaks to one board over an open port. Any method may raise LinkError.

    Only `latch` may change the pattern. `latch` and `poll` return a `time.monotonic()` at or after which
    the board was seen to have the right one: as a rule, when the request was sent.
    """

    # Whether the board may be an Arduino, whose bootloader requests can keep from ending.
    has_bootloader = False
    # A frozen dataclass with the driver's own config keys, each made by `key`. They arrive in `spec.options`.
    Options: ClassVar[type] = NoOptions

    @classmethod
    def objection(cls, spec: LayerSpec) -> str:
        """Why no such board can serve as this layer, and what to set; empty if one can. No port is open."""
        return ""

    def __init__(self, spec: LayerSpec, port: Port) -> None:
        self.spec = spec
        self.port = port
        self.retries = 0
        self.round_trip_ms: float | None = None
        self.heard_at = 0.0

    @abstractmethod
    def identify(self) -> Identity:
        """Start afresh: forget every pattern, and ask who is there."""

    @abstractmethod
    def stage(self, codes: States) -> Iterator[None]:
        """Prepare codes (M,), in the board's order. Yield wherever a poll may come in between."""

    @abstractmethod
    def latch(self) -> float:
        """Put the staged pattern on the atoms and verify it."""

    @abstractmethod
    def poll(self, urgent: Callable[[], bool]) -> float | None:
        """Verify the board, and the latched pattern if any. May give up with None once `urgent()`."""

    def listen(self, deadline: float) -> None:
        """Wait between requests, so that an unplugged port is noticed at once."""
        self.port.read(deadline)

    @property
    def give_up_at(self) -> float:
        """When the board counts as lost, unless it answers before."""
        return self.heard_at + self.spec.link_timeout_ms / 1e3

    def patience_s(self, wire_bytes: int) -> float:
        """How long a request and its answer, of so many bytes together, may take before a retry."""
        return wire_bytes * self.spec.byte_s + _TURNAROUND_S

    def attempts(self, wire_bytes: int) -> Iterator[float]:
        """Yield the deadline of each attempt at one exchange, and raise Silent when time is up.

        A stall of this process is not the board's fault. After one before the exchange, and after the first
        one during it, the board gets the time that it has for any poll: link_timeout_ms − poll_ms.
        """
        patience_s = self.patience_s(wire_bytes)
        allowance_s = (self.spec.link_timeout_ms - self.spec.poll_ms) / 1e3
        now = time.monotonic()
        deadline = now + patience_s
        give_up = max(self.give_up_at, now + allowance_s)
        excused = False
        while True:
            yield deadline
            now = time.monotonic()
            if now > deadline + patience_s and not excused:
                excused = True
                give_up = max(give_up, now + allowance_s)
            if now >= give_up:
                raise Silent(
                    f"silent for {(now - self.heard_at) * 1e3:.0f} ms, "
                    f"over link_timeout_ms = {self.spec.link_timeout_ms:g}"
                )
            self.retries += 1
            deadline = min(now + patience_s, give_up)

    def heard(self, sent_at: float) -> None:
        """Call it for each valid answer, with the time at which its request was sent."""
        self.heard_at = time.monotonic()
        self.round_trip_ms = (self.heard_at - sent_at) * 1e3
