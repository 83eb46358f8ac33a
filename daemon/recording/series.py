"""A series of recording files that rotate, on a disk that may be full."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import structlog

from .records import HEADER, numbered_files

log = structlog.get_logger()

_RETRY_S = 2.0


class Series:
    """Files named `PREFIX-NUMBER-TIME.rec`, of which the newest is being written.

    preamble: by type, the records that each new file begins with, so that it can be read by itself.
    unwritten: how many writes never reached the disk. error: why writing fails, while it does.
    """

    def __init__(self, folder: Path, prefix: str, file_bytes: int, make_room: Callable[[], None]) -> None:
        self.file_bytes = file_bytes
        self.preamble: dict[str, bytes] = {}
        self.path: Path | None = None
        self.unwritten = 0
        self.error = ""
        self._folder = folder
        self._prefix = prefix
        self._make_room = make_room
        self._file: BinaryIO | None = None
        self._size = 0
        self._buffered: list[int] = []  # where each write ends that may not have reached the file yet
        self._retry_at = 0.0

    def write(self, data: bytes) -> None:
        """The data is never split between two files."""
        try:
            if self._size + len(data) > self.file_bytes:
                self.flush()
                self.end_file()
            if self._file is None and time.monotonic() >= self._retry_at:
                self._begin_file()
            if self._file is None:
                self.unwritten += 1
            else:
                self._size += self._file.write(data)
                self._buffered.append(self._size)
        except OSError as error:
            self.unwritten += 1
            self._failed(error)

    def flush(self) -> None:
        if self._file is None:
            return
        try:
            self._file.flush()
        except OSError as error:
            self._failed(error)
            return
        self._buffered.clear()
        if self.error:
            self.error = ""
            log.info("recorder_restored", file=str(self.path), dropped=self.unwritten)

    def end_file(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file = None
        self._size = 0

    def trim(self, max_bytes: int) -> int:
        """Delete the oldest files until the rest fit, with room for one being written. Returns that size."""
        in_use = self.path if self._file else None
        files = [path for path in numbered_files(self._folder, self._prefix) if path != in_use]
        sizes = [path.stat().st_size for path in files]
        total = sum(sizes) + max(self.file_bytes, self._size, sum(map(len, self.preamble.values())))
        for path, size in zip(files, sizes, strict=True):
            if total > max_bytes:
                path.unlink()
                total -= size
        return total

    def _begin_file(self) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        earlier = numbered_files(self._folder, self._prefix)
        number = int(earlier[-1].name.split("-")[1]) + 1 if earlier else 1
        self._make_room()
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.path = self._folder / f"{self._prefix}-{number:08d}-{stamp}.rec"
        # A recording tells when covert streams were on, so only its owner may read it.
        descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self._file = os.fdopen(descriptor, "wb", buffering=2**20)
        self._size = self._file.write(HEADER + b"".join(self.preamble.values()))

    def _failed(self, error: OSError) -> None:
        self.end_file()
        self._retry_at = time.monotonic() + _RETRY_S
        written = 0
        with suppress(OSError):
            if self.path is not None and (written := self.path.stat().st_size) <= len(HEADER):
                self.path.unlink()  # a full disk would otherwise gather one empty file per attempt
        self.unwritten += sum(end > written for end in self._buffered)
        self._buffered.clear()
        if not self.error:
            where = self.path or self._folder
            detail = f"{where}: {error.strerror}; control goes on, and recording resumes when it can"
            log.error("recorder_failed", detail=detail)
        self.error = str(error.strerror)
