"""A daemon's private folder: its lock, its control socket and what must outlive a restart."""

import fcntl
import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...errors import InputError, RunError
from ...protocol import DEFAULT_PLANS
from ...protocol.atomic import atomic_write, make_folder, remove
from ...protocol.toml_file import read_toml
from ..printable import encodable

_SYSTEM_ROOT = Path("/var/lib/isaccd")
_VERSION = 1


def _own_root() -> Path:
    if directory := os.environ.get("STATE_DIRECTORY"):  # set by systemd
        return Path(directory.split(":")[0])
    # A relative one would give each working folder a state of its own.
    for home in (os.environ.get("XDG_STATE_HOME", ""), os.path.expanduser("~/.local/state")):
        if os.path.isabs(home):
            return Path(home) / "isaccd"
    return _SYSTEM_ROOT


def _name(plans: str) -> str:
    """No two daemons can share a plans endpoint, so it names the daemon."""
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", plans)
    if plans.startswith("tcp://"):
        return readable
    return f"{readable[-32:].strip('-')}-{hashlib.sha256(plans.encode()).hexdigest()[:8]}"


def default_folder(plans: str) -> Path:
    """The state folder of a daemon with this plans endpoint, unless its config names one."""
    return _own_root() / _name(plans)


def known_daemons() -> dict[Path, str]:
    """The default folders that this user may read, each with the config file that last ran there."""
    found = {}
    for root in (_own_root(), _SYSTEM_ROOT):
        with suppress(OSError):
            for record in sorted(root.glob("*/daemon.json")):
                found[record.parent] = str(_read(record).get("config", ""))
    return found


def candidate_folders(config: Path | None) -> list[Path]:
    """Where the daemon of a config may be. It can be reached even while that file has mistakes."""
    plans = DEFAULT_PLANS
    ran_there = []
    if config is not None:
        ran_there = [folder for folder, source in known_daemons().items() if source == str(config.resolve())]
        try:
            document = read_toml(config)
            plans = document.get("radio", {}).get("plans", plans).strip()
            if (folder := document.get("daemon", {}).get("state_dir")) is not None:
                return [config.absolute().parent / os.path.expanduser(folder.strip()), *ran_there]
        except (ValueError, AttributeError) as error:
            if not ran_there:
                problem = error if isinstance(error, InputError) else f"{config}: not a valid config: {error}"
                raise InputError(problem) from error
            return ran_there
    return [*ran_there, default_folder(plans), _SYSTEM_ROOT / _name(plans)]


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict):
            return content
    return {}


class StateDir:
    """Making one takes the folder's lock, which the kernel releases however the process ends."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._record = folder / "daemon.json"
        self._hold = folder / "hold.json"
        self._model_hold = folder / "model-hold.json"
        try:
            make_folder(folder, mode=0o700)
            self._lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        except OSError as error:
            raise RunError(
                f"{folder}: {error.strerror}; set [daemon] state_dir to a writable folder"
            ) from error
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise RunError(
                f"another daemon (pid {_read(self._record).get('pid', 'unknown')}) already uses {folder}: "
                "stop it, or give this one its own [radio] plans endpoint and state folder"
            ) from None
        lease_ms = _read(self._record).get("lease_ms")
        self.inherited_lease_s = lease_ms / 1000 if isinstance(lease_ms, int | float) else 0.0

    def announce(self, config: Path | None, lease_s: float) -> None:
        """`lease_s` is the longest lease that may be running, for a successor to wait out."""
        source = str(config.resolve()) if config else ""
        self._write(self._record, {"pid": os.getpid(), "config": source, "lease_ms": lease_s * 1000})

    @property
    def operator_hold(self) -> str | None:
        """A file that is there holds, even if it cannot be read."""
        if not self._hold.exists():
            return None
        return encodable(str(_read(self._hold).get("detail", "held by `isaccd hold`")))

    def save_operator_hold(self, detail: str | None) -> None:
        if detail is None:
            remove(self._hold)
        else:
            self._write(self._hold, {"detail": detail})

    def model_hold(self, model: str) -> str | None:
        """This file too holds if it cannot be read, but not if it names another model."""
        saved = _read(self._model_hold)
        if not self._model_hold.exists() or saved.get("model", model) != model:
            return None
        return encodable(str(saved.get("detail", "the channels were off the model before the restart")))

    def save_model_hold(self, detail: str, model: str) -> None:
        with suppress(OSError):  # an empty file is there at once, and also fits on a full disk
            self._model_hold.touch()
        self._write(self._model_hold, {"detail": detail, "model": model})

    def clear_model_hold(self) -> None:
        remove(self._model_hold)

    def close(self) -> None:
        os.close(self._lock)

    def _write(self, path: Path, content: dict[str, Any]) -> None:
        with atomic_write(path) as file:
            file.write(json.dumps({"v": _VERSION, **content}).encode())
