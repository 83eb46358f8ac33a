"""The recorder's folder: every record for as long as there is room, and the long history, within `max_mb`."""

import fcntl
import os
from typing import Any

from ...errors import RunError
from ..config.sections import RecorderKeys
from .history import HistoryWriter
from .records import HISTORY, WHOLE, Record, frame
from .series import Series

# The history may fill this share of `max_mb`. The whole records have all that it leaves.
_HISTORY_SHARE = 0.5
# A series is cut into at least so many files, since space is freed one file at a time.
_WHOLE_FILES = 2
_HISTORY_FILES = 8


class Folder:
    """Making one locks the folder against other daemons."""

    def __init__(self, keys: RecorderKeys) -> None:
        assert keys.directory is not None
        path, file_bytes = keys.directory, int(keys.file_mb * 1e6)
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            cause = "another daemon records there" if isinstance(error, BlockingIOError) else error.strerror
            raise RunError(f"[recorder] directory = {path}: {cause}") from error
        self._max_bytes = int(keys.max_mb * 1e6)
        self._history_bytes = int(_HISTORY_SHARE * self._max_bytes)
        whole_file = min(file_bytes, (self._max_bytes - self._history_bytes) // _WHOLE_FILES)
        history_file = min(file_bytes, self._history_bytes // _HISTORY_FILES)
        self._whole = Series(path, WHOLE, whole_file, self._make_room)
        self._history_files = Series(path, HISTORY, history_file, self._make_room)
        self._history = HistoryWriter(self._history_files, self._history_bytes)

    def write(self, record: Record) -> int:
        """Returns the record's size in bytes."""
        data = frame(record)
        self._whole.write(data)
        if record["type"] in ("config", "estimate"):
            self._whole.preamble[record["type"]] = data
        self._history.add(record, data, self._whole.path)
        return len(data)

    def flush(self, now: float) -> None:
        """`now` is on the clock of the records' `steady_s`."""
        self._whole.flush()
        self._history.flush(now)

    def status(self) -> dict[str, Any]:
        whole = self._whole
        error = whole.error or self._history_files.error
        return {"file": str(whole.path or ""), "dropped": whole.unwritten, "error": error}

    def end_files(self) -> None:
        self._whole.end_file()
        self._history.close()

    def unlock(self) -> None:
        os.close(self._lock)

    def _make_room(self) -> None:
        self._whole.trim(self._max_bytes - self._history_files.trim(self._history_bytes))
