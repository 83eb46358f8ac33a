"""The sounding exchange: latch a pattern, ask the radio what it measures, with covert streams held."""

import math
import os
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...drivers.layers.bank import LayerBank
from ...drivers.layers.events import Confirmed, Connected, Lost
from ...drivers.radio.link import RadioLink
from ...drivers.radio.values import Fields
from ...model import Complex, InputError, RunError, States
from .reports import reported

# A hold is repeated this often, since a radio that subscribes late has missed the earlier ones.
_REPEAT_S = 0.05
# How often a layer may be lost on one pattern before the run ends.
_MAX_LOSSES = 5
# The shares of the timeout that successive requests for one sounding get.
_REQUEST_SHARES = (0.1, 0.3, 0.6)
_REPLIES_KEPT = 64  # bounds the memory if the radio sends what nobody asked for
_REASON = "calibration: the stack is being sounded"


@dataclass(frozen=True)
class Waits:
    """How long the exchange waits.

    lease_s: after this, every covert plan of an earlier daemon has expired.
    guard_s: added to an acknowledgement. timeout_s: for the radio or a board to answer.
    """

    lease_s: float
    guard_s: float
    settle_s: float
    timeout_s: float


class _LayerLost(Exception):
    """A board's pattern is unknown, so the measurement under way does not count."""


class SoundingExchange:
    """Publishes only holds, and repeats them while any method runs. The bank's events signal `wake_fd`."""

    def __init__(
        self, link: RadioLink, bank: LayerBank, wake_fd: int, waits: Waits, warn: Callable[[str], None]
    ) -> None:
        self._link = link
        self._bank = bank
        self._wake_fd = wake_fd
        self._waits = waits
        self._warn = warn
        self._layers = {status.layer for status in bank.links()}
        self._connected: set[int] = set()
        self._confirmed: set[int] = set()
        self._faults: dict[int, str] = {}
        self._replies: list[Fields] = []
        self._rejected = ""
        # Random, so that nothing said to an earlier daemon can match.
        self._seq = secrets.randbelow(2**30)
        self._ticket = 0
        self._extra: Fields = {}
        self._acknowledged = False
        self._repeat_at = -math.inf
        self._quiet = False

    def sound(self, request: Fields, patterns: Sequence[States]) -> Iterator[Fields]:
        """Yield the radio's reply to the request's fields for each pattern of board codes (L, M).

        A reply counts only once the boards have answered again, since one may have reset meanwhile.
        """
        self._silence_radio()
        done = losses = 0
        while done < len(patterns):
            try:
                self._connect()
                self._latch(patterns[done])
                while done < len(patterns):
                    reply = self._ask(request | {"sound_codes": patterns[done]})
                    self._latch(patterns[min(done + 1, len(patterns) - 1)])
                    yield reply
                    done += 1
                    losses = 0
            except _LayerLost as lost:
                if (losses := losses + 1) > _MAX_LOSSES:
                    raise RunError(f"{lost}, {losses} times on one pattern") from lost
                self._warn(f"{lost}: reconnecting, and measuring that pattern again")

    def deliver(self, fields: Fields) -> bool:
        """Publish a hold with these fields, and return whether the radio acknowledged it."""
        self._hold(**fields)
        return self._until(lambda: self._acknowledged, self._waits.timeout_s)

    def _silence_radio(self) -> None:
        """Opening a port can reset a board, so no covert stream may be on air by then."""
        if not self._quiet:
            self._hold()
            if self._until(lambda: self._acknowledged, self._waits.lease_s):
                self._until(lambda: False, self._waits.guard_s)
            self._quiet = True

    def _connect(self) -> None:
        self._hold()

        def connected() -> bool:
            for layer in self._layers - self._connected:
                self._bank.connect(layer)
            return self._connected == self._layers

        if not self._until(connected, self._waits.timeout_s):
            missing = sorted(self._layers - self._connected)
            raise RunError("\n".join(self._faults.get(n, f"layer {n} does not answer") for n in missing))

    def _latch(self, codes: States) -> None:
        self._ticket += 1
        self._confirmed.clear()
        self._bank.stage(self._ticket, codes)
        self._bank.latch(self._ticket)
        if not self._on_pattern(lambda: self._confirmed == self._layers, self._waits.timeout_s):
            raise RunError(f"layer {min(self._layers - self._confirmed)} does not confirm its pattern")
        self._on_pattern(lambda: False, self._waits.settle_s)

    def _ask(self, request: Fields) -> Fields:
        """A radio answers each request once, so a lost answer takes a new request."""
        first = self._seq + 1

        def answers() -> list[Fields]:
            ids = range(first, self._seq + 1)
            return [
                r for r in self._replies if type(r.get("sound_id")) in (int, float) and r["sound_id"] in ids
            ]

        self._replies.clear()
        for share in _REQUEST_SHARES:
            self._hold(sound_id=self._seq + 1, **request)
            if self._on_pattern(lambda: bool(answers()), share * self._waits.timeout_s):
                self._hold()
                return answers()[0]
        heard = "acknowledges holds, but answers" if self._acknowledged else "is not heard, and answers"
        raise RunError(
            f"the radio {heard} no sounding request within --timeout-s = {self._waits.timeout_s:g}; "
            f"docs/sounding.md has the messages{self._rejected}"
        )

    def _hold(self, **extra: Any) -> None:
        self._seq += 1
        self._extra = extra
        self._acknowledged = False
        self._publish()

    def _publish(self) -> None:
        fields = {"type": "plan", "seq": self._seq, "time": time.time(), "lease_s": 0.0, "valid_for_s": 0.0}
        self._link.publish(fields | {"covert": False, "reason": _REASON} | self._extra)
        self._repeat_at = time.monotonic() + _REPEAT_S

    def _on_pattern(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        met = self._until(lambda: self._connected != self._layers or condition(), timeout_s)
        if self._connected != self._layers:
            raise _LayerLost(self._faults[min(self._layers - self._connected)])
        return met

    def _until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while True:
            self._read()
            if condition():
                return True
            if (now := time.monotonic()) >= deadline:
                return False
            if now >= self._repeat_at:
                self._publish()
            self._link.wait(min(deadline, self._repeat_at) - now, self._wake_fd)

    def _read(self) -> None:
        inbox = self._link.drain(math.inf)
        self._acknowledged |= self._seq in inbox.acks
        self._replies = (self._replies + inbox.others)[-_REPLIES_KEPT:]
        for rejection in inbox.rejections:
            self._rejected = f" (last message rejected: {rejection.detail})"
        with suppress(BlockingIOError):
            os.eventfd_read(self._wake_fd)
        for event in self._bank.events():
            if isinstance(event, Connected):
                self._connected.add(event.layer)
            elif isinstance(event, Confirmed) and event.ticket == self._ticket:
                self._confirmed.add(event.layer)
            elif isinstance(event, Lost):
                self._connected.discard(event.layer)
                self._faults[event.layer] = event.reason


def reply_samples(reply: Fields, name: str, samples: int, rows: int, antennas: int) -> Complex:
    """(samples, rows, antennas) from a reply, or a RunError. With rows = −1 the reply says how many."""
    try:
        array = reported(reply, name, (samples, rows, antennas))
        if array.dtype.kind != "c":
            raise InputError(f"{name} must be complex")
    except InputError as error:
        raise RunError(f"the radio's sounding is unusable: {error}") from error
    return array.astype(np.complex128)
