"""The driver for Open Source RIS boards, firmware 1.1 (github.com/mheinri/OpenSourceRIS).

The protocol has no checksum, no sequence numbers and no staging. So every write is read back,
a late reply is flushed out before the next question, and `stage` only remembers.
"""

import itertools
import re
import time
from collections.abc import Callable, Iterator

from ...model import States
from . import frames
from .driver import Driver
from .identity import Identity
from .port import LinkError, Port
from .spec import LayerSpec

_ATOMS = (16, 16)
_STATES = 2
_OK = re.compile(rb"#OK")
_PATTERN = re.compile(rb"#0X([0-9A-F]{64})")
_SERIAL = re.compile(rb"#SerNo: *(\d{1,9})")
_BANNER = re.compile(rb"Open Source RIS|Firmware version|Row count|Column count|#READY!")
# Harmless questions that flush out late replies. They alternate, because their own replies can be late too.
_FENCES = ((b"?SerialNo\n", _SERIAL), (b"?Vext\n", re.compile(rb"#[0-9.]+ V")))
_EXCHANGE_BYTES = 80  # the longest command with its reply
_MAX_LINE_BYTES = 128
# Attempts. A misread digit looks like a changed pattern, and a miswritten one is acknowledged all the same.
_READS = 3
_WRITES = 4


class OpenSourceRisDriver(Driver):
    @classmethod
    def objection(cls, spec: LayerSpec) -> str:
        if tuple(spec.atoms) == _ATOMS and spec.states <= _STATES:
            return ""
        return (
            f"an Open Source RIS has 16×16 atoms of 2 states, but the surface has "
            f"{spec.atoms[0]}×{spec.atoms[1]} of {spec.states}: set atoms = [16, 16] and phase_bits = 1"
        )

    def __init__(self, spec: LayerSpec, port: Port) -> None:
        super().__init__(spec, port)
        self._fences = itertools.cycle(_FENCES)
        self._staged = b""
        self._latched: bytes | None = None
        self._rest = b""
        self._greeted = False
        self._in_step = False

    def identify(self) -> Identity:
        self._staged = b""
        self._latched = None
        self._greeted = False
        self._in_step = False
        first = second = -1
        while first < 0 or first != second:  # a digit may be corrupt
            first, second = second, int(self._exchange(b"?SerialNo\n", _SERIAL)[0][1])
        self._greeted = True
        return Identity(_ATOMS, _STATES, second)

    def stage(self, codes: States) -> Iterator[None]:
        self._staged = frames.pack(codes, _STATES).hex().upper().encode()
        yield from ()

    def latch(self) -> float:
        self._latched = self._staged
        for _ in range(_WRITES):
            self._exchange(b"!0x" + self._staged + b"\n", _OK)
            reply, sent_at = self._exchange(b"?Pattern\n", _PATTERN)
            if reply[1] == self._latched:
                return sent_at
            self.retries += 1
        raise LinkError(f"read back another pattern than the one written, {_WRITES} times")

    def poll(self, urgent: Callable[[], bool]) -> float | None:
        # A command sent before the last one's reply is lost, so even a latch has to wait its turn.
        seen = set()
        for _ in range(_READS):
            reply, sent_at = self._exchange(b"?Pattern\n", _PATTERN)
            if self._latched in (None, reply[1]):
                return sent_at
            if reply[1] in seen:
                break
            seen.add(reply[1])
            self.retries += 1
        raise LinkError("has another pattern than the one latched, perhaps set over Bluetooth")

    def listen(self, deadline: float) -> None:
        self._lines(deadline)

    def _exchange(self, command: bytes, expected: re.Pattern[bytes]) -> tuple[re.Match[bytes], float]:
        """The reply, and a time before which it cannot have been given."""
        started = time.monotonic()
        fence = next(self._fences)
        for attempt, deadline in enumerate(self.attempts(_EXCHANGE_BYTES)):
            if not self._in_step:
                if not self._resynchronise(fence, deadline):
                    continue
                deadline = time.monotonic() + self.patience_s(_EXCHANGE_BYTES)
            sent_at = time.monotonic()
            reply = self._ask(command, expected, deadline)
            # After a retry this may be the reply to an earlier attempt, with another one to come.
            self._in_step = reply is not None and attempt == 0
            if reply:
                self.heard(sent_at)
                return reply, started
        raise AssertionError("attempts end by raising")

    def _resynchronise(self, fence: tuple[bytes, re.Pattern[bytes]], deadline: float) -> bool:
        """CR drops half a frame, which LF would run. Late replies come before the fence's reply."""
        self.port.write(b"\r")
        self._lines(time.monotonic() + 0.001)
        return self._ask(*fence, deadline) is not None

    def _ask(self, command: bytes, expected: re.Pattern[bytes], deadline: float) -> re.Match[bytes] | None:
        self._lines(0.0)
        self._rest = b""
        self.port.write(command)
        late = False
        while not late:
            late = time.monotonic() >= deadline
            before = self._rest
            for line in self._lines(deadline):
                if reply := expected.fullmatch(line):
                    return reply
            if self._rest != before:  # the board is still talking, and would not hear a retry
                deadline = max(deadline, min(time.monotonic() + self.patience_s(0), self.give_up_at))
        return None

    def _lines(self, deadline: float) -> list[bytes]:
        *lines, rest = (self._rest + self.port.read(deadline)).split(b"\n")
        self._rest = rest[:_MAX_LINE_BYTES]
        if self._greeted and any(_BANNER.search(line) for line in lines):
            raise LinkError("rebooted (it printed its banner) and lost its pattern")
        return lines
