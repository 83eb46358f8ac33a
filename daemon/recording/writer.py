"""The recorder's thread. It builds, encodes and writes the records, so the loop only queues them."""

import secrets
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from ...protocol.clock import steady_s
from ..config.sections import RecorderKeys
from .folder import Folder
from .records import Record

_WRITE_INTERVAL_S = 0.25
# After each record, so that the loop waits for one at most: for the GIL, or under SCHED_FIFO the core.
_PAUSE_S = 1e-5
_CLOSE_WITHIN_S = 0.4  # a disk that hangs must not keep the daemon from stopping
# A record in the queue counts as large as the last one of its type, or as this until there has been one.
_MAX_QUEUED_BYTES = 64 * 2**20
_FIRST_SIZE_BYTES = 2**14
# So many that two daemons never come near each other, and few enough for a reader that has only doubles.
_FIRST_NUMBERS = 2**52
# Each file begins with the config, so that cannot go missing. The radar's reports are not the loop's.
_UNNUMBERED = ("config", "radar")


class Writer:
    """Stamps and numbers each record as it is put, so that one which is lost later shows as a gap."""

    def __init__(self, keys: RecorderKeys) -> None:
        self._folder = Folder(keys)
        self._queue: deque[tuple[Record, Callable[[], Record], int]] = deque()
        self._sizes: dict[str, int] = defaultdict(lambda: _FIRST_SIZE_BYTES)
        # Each of these counters is written by the recorder's thread alone, or under this lock.
        self._putting = threading.Lock()
        self._put_bytes = self._taken_bytes = self._overflowed = 0
        self._number = secrets.randbelow(_FIRST_NUMBERS)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._write_all, name="recorder", daemon=True)
        self._thread.start()

    def put(self, kind: str, content: Callable[[], Record]) -> None:
        """`content` is called later, on the recorder's thread, so what it reads must not change."""
        head: Record = {"type": kind, "time": time.time(), "steady_s": steady_s()}
        with self._putting:
            if kind not in _UNNUMBERED:
                head["n"] = self._number = self._number + 1
            if kind != "config" and self._put_bytes - self._taken_bytes > _MAX_QUEUED_BYTES:
                self._overflowed += 1
                return
            size = self._sizes[kind]
            self._put_bytes += size
            self._queue.append((head, content, size))

    def status(self) -> dict[str, Any]:
        status = self._folder.status()
        return status | {"dropped": status["dropped"] + self._overflowed}

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_WITHIN_S)
        self._folder.unlock()

    def _write_all(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_WRITE_INTERVAL_S)
            for _ in range(len(self._queue)):
                head, content, size = self._queue.popleft()
                self._taken_bytes += size
                self._sizes[head["type"]] = self._folder.write(head | content())
                if not self._closing.is_set():
                    time.sleep(_PAUSE_S)
            self._folder.flush(steady_s())
        self._folder.end_files()
