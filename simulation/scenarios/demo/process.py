"""The daemon as a child process, supervised the way systemd does it."""

import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from ....model import RunError
from ....optimizer.worker.tied import TiedProcess
from .log_events import Event, EventReader

_POLL_S = 0.02
_STOP_WITHIN_S = 10.0
_LINES_IN_AN_ERROR = 5
_MAX_NOTICE_BYTES = 4096


def run_command(config: Path, log_format: str | None = "json", flags: Sequence[str] = ()) -> list[str]:
    """The words after `isaccd` that start a daemon."""
    return ["run", "--config", str(config), *(["--log-format", log_format] if log_format else []), *flags]


class DaemonProcess:
    """`isaccd run` on a config. It gets SIGTERM when this process ends.

    log: the file that its log is appended to. With None that goes to our standard error.
    flags: further words for `isaccd run`.
    entry: Python's arguments for starting `isaccd`, which a test may replace with a script.
    """

    def __init__(
        self,
        config: Path,
        log: Path | None = None,
        log_format: str | None = "json",
        environment: Mapping[str, str] | None = None,
        flags: Sequence[str] = (),
        entry: Sequence[str] = ("-m", "isaccd"),
    ) -> None:
        self.log = log
        name = f"isaccd-bench-{secrets.token_hex(8)}"
        self._notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notices.bind(f"\0{name}")
        self._notices.settimeout(_POLL_S)
        with log.open("ab") if log else nullcontext() as stream:
            self.process = TiedProcess(
                [sys.executable, *entry, *run_command(config, log_format, flags)],
                signal.SIGTERM,
                stdin=subprocess.DEVNULL,
                stderr=stream,
                env={**os.environ, "NOTIFY_SOCKET": f"@{name}", **(environment or {})},
            )
        self._ready = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="notices", daemon=True)
        self._listener.start()

    def wait_ready(self, timeout_s: float = 300.0) -> None:
        deadline = time.monotonic() + timeout_s
        while not self._ready.wait(_POLL_S):
            self.check()
            if time.monotonic() > deadline:
                raise RunError(f"the daemon was not ready after {timeout_s:g} s")

    def check(self) -> None:
        """Raise a RunError if the daemon has ended."""
        if (status := self.process.poll()) is not None:
            lines = self.log.read_text(errors="replace").splitlines() if self.log else []
            raise RunError(
                "\n".join([f"the daemon ended with status {status}", *lines[-_LINES_IN_AN_ERROR:]])
            )

    def events(self, name: str | None = None, **fields: Any) -> list[Event]:
        """The whole lines of a JSON log so far: all, or those of one event that have these fields."""
        wanted = fields if name is None else {"event": name, **fields}
        events = EventReader().feed(self.log.read_bytes() if self.log else b"")
        return [event for event in events if all(event.get(key) == value for key, value in wanted.items())]

    def stop(self) -> int:
        """Send SIGTERM and return the exit status. A daemon that does not end is killed."""
        self.process.terminate()
        try:
            self.process.wait(_STOP_WITHIN_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
        status = self.process.wait()
        self._listener.join()
        return status

    def _listen(self) -> None:
        """Keeps reading after readiness, since a full socket would lose the daemon's notices."""
        with self._notices:
            while self.process.poll() is None:
                with suppress(TimeoutError):
                    if b"READY=1" in self._notices.recv(_MAX_NOTICE_BYTES).split(b"\n"):
                        self._ready.set()
