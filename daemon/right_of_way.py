"""The loop's right of way over the pattern search, with which it shares the interpreter's lock.

The loop lets go of that lock for every kernel and every socket call. A search that took it then would
keep it for up to milliseconds, so the search stands still while an estimate is being answered. Its
kernels, which need no lock, run on.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# How long a thread waits for the lock before it interrupts another: while the loop sleeps, and works.
_WAKING_SWITCH_S = 5e-5
_WORKING_SWITCH_S = 2e-3
# A slow solve, or a loop that never sleeps, must not starve the search that could restore service.
_LONGEST_CLAIM_S = 3e-3
_LEAST_SLEEP_S = 3e-4


class RightOfWay:
    def __init__(self) -> None:
        self._claimed_until = 0.0
        self._released = threading.Event()

    @contextmanager
    def sleeping(self) -> Iterator[None]:
        """The loop waits within this, and has the right of way once it wakes."""
        self._claimed_until, began = 0.0, time.monotonic()
        self._released.set()
        sys.setswitchinterval(_WAKING_SWITCH_S)
        yield
        if (now := time.monotonic()) - began >= _LEAST_SLEEP_S:
            self._released.clear()
            self._claimed_until = now + _LONGEST_CLAIM_S
        sys.setswitchinterval(_WORKING_SWITCH_S)

    def give_way(self) -> None:
        """From now on the calling thread gives way at each call that it makes."""
        sys.setprofile(self._pause)

    def _pause(self, _frame: object, _event: str, _argument: object) -> None:
        if self._claimed_until and (left_s := self._claimed_until - time.monotonic()) > 0:
            self._released.wait(left_s)
