"""The notes in which isaccd processes, of any user and config, tell each other what they use and promise.

Each process keeps one small file locked, and the kernel unlocks it however the process ends. A note
outlives its process for as long as a covert plan of that process may still be on air.
"""

import fcntl
import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..errors import RunError

# A note goes into the first of these that takes it, and all are read. The systemd unit can always write
# to the second. Where only root may write to the first, other users are left with the third.
FOLDERS = (Path("/run/lock"), Path("/run/isaccd"), Path("/tmp"))

_VERSION = 1
_PATTERN = "isaccd-*.claim"
_MAX_BYTES = 1 << 18
# A note is read until two readings agree, but at most this often.
_READINGS = 10
# The config allows no longer lease and guard.
_MAX_LEASE_S = 610.0
_READABLE_BY_ALL = 0o644
_ONLY_A_FILE = os.O_NOFOLLOW | os.O_NONBLOCK


@dataclass(frozen=True)
class ResourceClaim:
    """What one process uses, and what it may have promised a radio.

    plans: the endpoint on which it publishes, if any.
    endpoints, ports: what no other process may use while this one runs.
    lease_s: how long its covert plans may outlive it, the guard included.
    quiet_at: when they have all ended, on the machine's monotonic clock. None while the process runs.
    """

    pid: int
    plans: str = ""
    endpoints: tuple[str, ...] = ()
    ports: tuple[str, ...] = ()
    lease_s: float = 0.0
    quiet_at: float | None = None


class OwnNote:
    """This process's note. It is whole and locked before another process can find it."""

    def __init__(self, claim: ResourceClaim) -> None:
        self.claim = claim
        refusals = []
        for folder in FOLDERS:
            self.path = folder / _PATTERN.replace("*", f"{claim.pid}-{secrets.token_hex(4)}")
            try:
                self._fd = _create(self.path, claim)
                return
            except OSError as error:
                refusals.append(f"{folder}: {error.strerror}")
        raise RunError(f"the ports and the radio cannot be claimed: {'; '.join(refusals)}")

    def rewrite(self, claim: ResourceClaim) -> None:
        try:
            _write(self._fd, claim)
        except OSError as error:
            raise RunError(f"{self.path}: cannot be written: {error.strerror}") from error
        self.claim = claim

    def close(self, quiet_at: float) -> None:
        with suppress(OSError):  # a successor then waits a whole lease, which is only slower
            _settle(self.path, self._fd, replace(self.claim, quiet_at=quiet_at))
        os.close(self._fd)


def other_claims(own: OwnNote) -> Iterator[ResourceClaim]:
    """Those of running processes, and of ended ones whose covert plans may still be on air."""
    for path in _note_paths():
        try:
            claim = None if path == own.path else _examine(path)
        except OSError as error:
            raise RunError(f"{path}: cannot be read: {error.strerror}") from error
        if claim is not None:
            yield claim


def _note_paths() -> Iterator[Path]:
    for folder in FOLDERS:
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, PermissionError):
            continue
        except OSError as error:
            raise RunError(f"{folder}: cannot be read: {error.strerror}") from error
        start, end = _PATTERN.split("*")
        yield from (folder / name for name in names if name.startswith(start) and name.endswith(end))


def _create(path: Path, claim: ResourceClaim) -> int:
    draft = path.with_suffix(".draft")
    fd = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL)
    try:
        os.fchmod(fd, _READABLE_BY_ALL)
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        _write(fd, claim)
        draft.rename(path)
    except OSError:
        os.close(fd)
        draft.unlink(missing_ok=True)
        raise
    return fd


def _write(fd: int, claim: ResourceClaim) -> None:
    """In place, since the lock belongs to the file. Blanks cover what is left of a longer note."""
    text = json.dumps({"v": _VERSION, **asdict(claim)}).encode()
    os.pwrite(fd, text.ljust(os.fstat(fd).st_size), 0)


def _settle(path: Path, fd: int, ended: ResourceClaim) -> None:
    """Say in the note when its plans end, or remove it if they have."""
    if ended.quiet_at is not None and ended.quiet_at <= time.monotonic():
        path.unlink()
    else:
        _write(fd, ended)


def _examine(path: Path) -> ResourceClaim | None:
    if path.is_symlink() or not path.is_file():
        return None
    try:
        fd = os.open(path, _ONLY_A_FILE | (os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY))
    except (FileNotFoundError, PermissionError):
        return None
    try:
        running = _is_locked(fd)
        claim = _parse(_read_whole(fd))
        if claim is None:
            return None
        if running:
            return replace(claim, quiet_at=None)
        # Nobody knows when a killed process died, so its lease counts from when that is first seen.
        now = time.monotonic()
        quiet_at = now + claim.lease_s
        if claim.quiet_at is not None:
            quiet_at = min(quiet_at, claim.quiet_at)
        ended = replace(claim, quiet_at=quiet_at)
        with suppress(OSError):  # another user's note is waited out anew by each process
            _settle(path, fd, ended)
        return ended if quiet_at > now else None
    finally:
        os.close(fd)


def _read_whole(fd: int) -> bytes:
    """A note that is being rewritten may read as half old and half new, which would pass for no note."""
    data = os.pread(fd, _MAX_BYTES, 0)
    for _ in range(_READINGS):
        if (again := os.pread(fd, _MAX_BYTES, 0)) == data:
            break
        data = again
    return data


def _is_locked(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _parse(data: bytes) -> ResourceClaim | None:
    """None for a file that is no note."""
    try:
        fields = json.loads(data)
        return ResourceClaim(
            pid=int(fields["pid"]),
            plans=str(fields["plans"]),
            endpoints=tuple(map(str, fields["endpoints"])),
            ports=tuple(map(str, fields["ports"])),
            lease_s=min(_MAX_LEASE_S, float(fields["lease_s"])),
            quiet_at=None if fields["quiet_at"] is None else float(fields["quiet_at"]),
        )
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None
