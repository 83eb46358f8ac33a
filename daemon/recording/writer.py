"""The recorder's thread: files that rotate, a folder that stays bounded, and a disk that may be full."""

import fcntl
import os
import re
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import structlog

from ...errors import RunError
from ..config.sections import RecorderKeys
from .records import HEADER, PATTERN

log = structlog.get_logger()

_WRITE_INTERVAL_S = 0.25
_RETRY_S = 2.0
_CLOSE_WITHIN_S = 0.4  # a disk that hangs must not keep the daemon from stopping
_MAX_QUEUED_BYTES = 64 * 2**20
_NUMBER = re.compile(r"isaccd-(\d{8})-\d{8}T\d{6}Z\.rec")


class Writer:
    """Every file begins with the config and the estimate in force, so each can be read by itself."""

    def __init__(self, keys: RecorderKeys) -> None:
        assert keys.directory is not None
        self._folder = keys.directory
        self._file_bytes = int(keys.file_mb * 1e6)
        self._max_bytes = int(keys.max_mb * 1e6)
        self._lock = self._claim_folder()
        self._queue: deque[tuple[str, bytes]] = deque()
        # Each of these counters is written by the recorder's thread alone, or under this lock.
        self._putting = threading.Lock()
        self._put_bytes = self._taken_bytes = self._overflowed = self._unwritten = 0
        self._preamble = {"config": b"", "estimate": b""}
        self._file: BinaryIO | None = None
        self._path: Path | None = None
        self._size = 0
        self._buffered: list[int] = []  # where each record ends that may not have reached the file yet
        self._error = ""
        self._retry_at = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._write_all, name="recorder", daemon=True)
        self._thread.start()

    def put(self, kind: str, data: bytes) -> None:
        with self._putting:
            if kind != "config" and self._put_bytes - self._taken_bytes > _MAX_QUEUED_BYTES:
                self._overflowed += 1
                return
            self._put_bytes += len(data)
            self._queue.append((kind, data))

    def status(self) -> dict[str, Any]:
        dropped = self._overflowed + self._unwritten
        return {"file": str(self._path or ""), "dropped": dropped, "error": self._error}

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_WITHIN_S)
        os.close(self._lock)

    def _claim_folder(self) -> int:
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            cause = "another daemon records there" if isinstance(error, BlockingIOError) else error.strerror
            raise RunError(f"[recorder] directory = {self._folder}: {cause}") from error
        return lock

    def _write_all(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_WRITE_INTERVAL_S)
            for _ in range(len(self._queue)):
                kind, data = self._queue.popleft()
                self._taken_bytes += len(data)
                self._write(kind, data)
            self._flush()
        self._end_file()

    def _write(self, kind: str, data: bytes) -> None:
        try:
            if self._size + len(data) > self._file_bytes:
                self._flush()
                self._end_file()
            if self._file is None and time.monotonic() >= self._retry_at:
                self._begin_file()
            if self._file is None:
                self._unwritten += 1
            else:
                self._size += self._file.write(data)
                self._buffered.append(self._size)
        except OSError as error:
            self._unwritten += 1
            self._failed(error)
        if kind in self._preamble:
            self._preamble[kind] = data

    def _flush(self) -> None:
        if self._file is None:
            return
        try:
            self._file.flush()
        except OSError as error:
            self._failed(error)
            return
        self._buffered.clear()
        if self._error:
            self._error = ""
            log.info("recorder_restored", file=str(self._path), dropped=self.status()["dropped"])

    def _failed(self, error: OSError) -> None:
        self._end_file()
        self._retry_at = time.monotonic() + _RETRY_S
        written = 0
        with suppress(OSError):
            if self._path is not None and (written := self._path.stat().st_size) <= len(HEADER):
                self._path.unlink()  # a full disk would otherwise gather one empty file per attempt
        self._unwritten += sum(end > written for end in self._buffered)
        self._buffered.clear()
        if not self._error:
            detail = f"{self._folder}: {error.strerror}; control goes on, and recording resumes when it can"
            log.error("recorder_failed", detail=detail)
        self._error = str(error.strerror)

    def _begin_file(self) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        ours = [path for path in sorted(self._folder.glob(PATTERN)) if _NUMBER.fullmatch(path.name)]
        number = int(ours[-1].name.split("-")[1]) + 1 if ours else 1
        preamble = HEADER + b"".join(self._preamble.values())
        sizes = [path.stat().st_size for path in ours]
        excess = sum(sizes) + max(self._file_bytes, len(preamble)) - self._max_bytes
        for path, size in zip(ours, sizes, strict=True):
            if excess > 0:
                path.unlink()
                excess -= size
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._path = self._folder / f"isaccd-{number:08d}-{stamp}.rec"
        # A recording tells when covert streams were on, so only its owner may read it.
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self._file = os.fdopen(descriptor, "wb", buffering=2**20)
        self._size = self._file.write(preamble)

    def _end_file(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                self._file.close()
        self._file = None
        self._size = 0
