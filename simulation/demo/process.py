"""The daemon as a child process, supervised the way systemd does it."""

import ctypes
import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ...model import RunError

_PR_SET_PDEATHSIG = 1


class DaemonProcess:
    """`isaccd run` on a config. Its log is appended to `log`, or with None goes to our standard error."""

    def __init__(
        self,
        config: Path,
        log: Path | None = None,
        log_format: str | None = "json",
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        name = f"isaccd-bench-{secrets.token_hex(8)}"
        self._notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notices.bind(f"\0{name}")
        self._notices.settimeout(0.05)
        command = [sys.executable, "-m", "isaccd", "run", "--config", str(config)]
        with log.open("ab") if log else nullcontext() as stream:
            self.process = subprocess.Popen(
                command + (["--log-format", log_format] if log_format else []),
                stdin=subprocess.DEVNULL,
                stderr=stream,
                env={**os.environ, "NOTIFY_SOCKET": f"@{name}", **(environment or {})},
                process_group=0,  # Ctrl-C reaches us alone, and we stop things in order
                preexec_fn=_die_with_parent(),
            )
        self._ready = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="notices", daemon=True)
        self._listener.start()

    def wait_ready(self, timeout_s: float = 300.0) -> None:
        deadline = time.monotonic() + timeout_s
        while not self._ready.wait(0.02):
            self.check()
            if time.monotonic() > deadline:
                raise RunError(f"the daemon was not ready after {timeout_s:g} s")

    def check(self) -> None:
        """Raise a RunError if the daemon has ended."""
        if (status := self.process.poll()) is not None:
            tail = self.log.read_text(errors="replace").splitlines()[-5:] if self.log else []
            raise RunError("\n".join([f"the daemon ended with status {status}", *tail]))

    def events(self, name: str | None = None) -> list[dict[str, Any]]:
        """The whole lines of a JSON log so far, or those of one event."""
        lines = self.log.read_bytes().split(b"\n")[:-1] if self.log else []
        records = (json.loads(line) for line in lines if line.startswith(b"{"))
        return [record for record in records if name in (None, record["event"])]

    def stop(self) -> int:
        """Send SIGTERM and return the exit status. A daemon that does not end is killed."""
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
        status = self.process.wait()
        self._listener.join()
        return status

    def _listen(self) -> None:
        """Keeps reading after readiness, since a full socket would block the daemon's notices."""
        with self._notices:
            while self.process.poll() is None:
                with suppress(TimeoutError):
                    if b"READY=1" in self._notices.recv(4096).split(b"\n"):
                        self._ready.set()


def _die_with_parent() -> Callable[[], Any] | None:
    """Linux ties this signal to the starting thread, so only the main thread asks for it."""
    if threading.current_thread() is not threading.main_thread():
        return None
    return partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM))
