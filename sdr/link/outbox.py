"""The radio's folder of files for one user. A file moves to `sent/` once that user has stored it."""

import hashlib
import logging
import os
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..log import Warner
from .folders import make_folder, put_in_place
from .records import Record, RecordKind

log = logging.getLogger(__name__)

_SENT = "sent"
# A datagram waits for at most one piece of a file.
_PIECE_BYTES = 1024
# Twice what the largest frame carries.
_PIECES_AHEAD = 128
# A file that has changed more recently than this may still be being written.
_SETTLED_S = 1.0
_LOOK_EVERY_S = 0.2

# Each step gives the next records, which may be none.
_Steps = Generator[list[Record], None, None]


class FileOutbox:
    """Sends one file at a time, the oldest first. A thread waits for the disk, so that no frame does."""

    def __init__(self, folder: Path, user: str) -> None:
        make_folder("send_dir", folder / _SENT)
        self._folder = folder
        self._user = user
        self._warner = Warner(log)
        self._thread = ThreadPoolExecutor(1, "outbox")
        self.start_again()

    def start_again(self) -> None:
        """For a new session: the file that was under way goes again from its start."""
        self._records: deque[Record] = deque()
        self._verdicts: deque[bool] = deque()
        self._steps = self._send_all(self._verdicts)
        self._step: Future[list[Record]] | None = None

    def read_ahead(self) -> None:
        """Call this for every frame. It never waits."""
        if self._step is not None and self._step.done():
            step, self._step = self._step, None
            self._records += step.result()
        if self._step is None and len(self._records) < _PIECES_AHEAD:
            self._step = self._thread.submit(next, self._steps)

    def get(self) -> Record | None:
        return self._records.popleft() if self._records else None

    def conclude(self, stored: bool) -> None:
        """The user has had the file's end."""
        self._verdicts.append(stored)

    def close(self) -> None:
        self._thread.shutdown()
        self._steps.close()

    def _send_all(self, verdicts: deque[bool]) -> _Steps:
        """A file that has failed is left alone until it changes."""
        failed: set[tuple[str, int]] = set()
        while True:
            try:
                present = sorted(self._settled_files())
            except OSError as error:
                present = []
                self._warner.warn("folder", f"send_dir of {self._user} cannot be read: {error}")
            failed &= {(name, changed_ns) for _, name, changed_ns in present}
            for _, name, changed_ns in present:
                if (name, changed_ns) in failed:
                    continue
                try:
                    yield from self._send(self._folder / name, verdicts)
                except OSError as error:
                    failed.add((name, changed_ns))
                    log.warning("%r stays in send_dir of %s: %s", name, self._user, error.strerror or error)
            look_at = time.monotonic() + _LOOK_EVERY_S
            yield []
            while time.monotonic() < look_at:
                yield []

    def _settled_files(self) -> Iterator[tuple[int, str, int]]:
        for entry in list(os.scandir(self._folder)):
            if entry.is_file() and not entry.name.startswith("."):
                status = entry.stat()
                if abs(time.time() - status.st_mtime) >= _SETTLED_S:
                    yield status.st_mtime_ns, entry.name, status.st_ctime_ns

    def _send(self, path: Path, verdicts: deque[bool]) -> _Steps:
        digest, size = hashlib.sha256(), 0
        with path.open("rb") as file:
            before = _identity(os.fstat(file.fileno()))
            log.info("sending %r to %s", path.name, self._user)
            records: list[Record] = [(RecordKind.FILE_NAME, os.fsencode(path.name))]
            while piece := file.read(_PIECE_BYTES):
                digest.update(piece)
                size += len(piece)
                records.append((RecordKind.FILE_PIECE, piece))
                if len(records) == _PIECES_AHEAD:
                    yield records
                    records = []
            # With no end, the user throws away what it has of this file.
            if _identity(os.fstat(file.fileno())) != before:
                raise OSError("it changed while it was read")
        yield [*records, (RecordKind.FILE_END, digest.digest())]
        while not verdicts:
            yield []
        if not verdicts.popleft():
            raise OSError("the user could not store it, and its log says why; touch it to try again")
        if _identity(path.stat()) != before:
            raise OSError("it changed while it was sent")
        (self._folder / _SENT).mkdir(exist_ok=True)
        put_in_place(path, self._folder / _SENT / path.name)
        log.info("%s has stored %r, %d bytes", self._user, path.name, size)


def _identity(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
