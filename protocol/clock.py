"""Leases run on the monotonic clock, and messages carry Unix time. This is where the two meet."""

import time
from typing import Protocol

_TIGHT_S = 1e-4
_TRIES = 5
# Far over what a slewed clock gains between two turns of the loop.
_JUMP_S = 0.02


class Clock(Protocol):
    """The module `time`, or a simulated clock with the same three functions."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...

    def sleep(self, seconds: float, /) -> None: ...


def wall_offset_s(clock: Clock = time) -> float:
    """Unix time minus monotonic time.

    A thread can lose the processor between two readings, so the wall clock is read between two monotonic
    ones, until those agree. What error remains makes a time stamp look older, never younger.
    """
    offset_s = 0.0
    for _ in range(_TRIES):
        before = clock.monotonic()
        offset_s = clock.time() - before
        if clock.monotonic() - before < _TIGHT_S:
            break
    return offset_s


def steady_s() -> float:
    """A clock that nobody can set and that, unlike the monotonic one, goes on while the host is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class SleepWatch:
    """Notices time that the monotonic clock has missed, since it stands still while the host is suspended.

    A wall clock that is set forward looks the same, and is treated the same.
    """

    def __init__(self, clock: Clock = time) -> None:
        self._clock = clock
        self._offset_s = wall_offset_s(self._clock)

    def missed_s(self) -> float:
        """The wall clock's jump since the last call, or 0. It is a reason for caution, and no duration."""
        before_s = self._offset_s
        self._offset_s = wall_offset_s(self._clock)
        jump_s = self._offset_s - before_s
        return jump_s if jump_s > _JUMP_S else 0.0
