"""systemd's notification protocol: readiness, the status line and the watchdog."""

import math
import os
import socket
import time
from contextlib import suppress

from ..printable import printable

_FEEDS_PER_TIMEOUT = 3


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        # Taken out of the environment, so that no worker process speaks for the daemon.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        usec = os.environ.get("WATCHDOG_USEC", "")
        watched = usec.isdigit() and os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_interval_s = int(usec) / 1e6 / _FEEDS_PER_TIMEOUT if watched else math.inf
        self._fed_at = 0.0

    def status(self, text: str) -> None:
        self._send(f"STATUS={printable(text)}")

    def ready(self) -> None:
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def feed(self, now: float) -> None:
        """Only the control loop calls this, so a loop that hangs gets the daemon restarted."""
        if now - self._fed_at >= self._feed_interval_s:
            self._fed_at = now
            self._send("WATCHDOG=1")

    def close(self) -> None:
        self._socket.close()

    def _send(self, text: str) -> None:
        if self._address:
            with suppress(OSError):
                self._socket.sendto(text.encode(), self._address)
