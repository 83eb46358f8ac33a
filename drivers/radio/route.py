"""The address that a connecting socket dials. ZeroMQ is only ever given numbers.

It would look a name up in the one thread that serves all sockets, so a silent name server would stop plans.
"""

import ipaddress
import socket
import threading
from contextlib import suppress
from pathlib import Path

from .settings import canonical, host_and_port

_EPHEMERAL_PORTS = Path("/proc/sys/net/ipv4/ip_local_port_range")


class Route:
    """No method waits. problem: why there is no address yet, or why the last lookup failed."""

    def __init__(self, endpoint: str) -> None:
        self.problem = ""
        self._endpoint = endpoint
        self._name = ""
        self._ip: str | None = None
        self._port = 0
        self._lookup: threading.Thread | None = None
        if place := host_and_port(canonical(endpoint)):
            host, self._port = place
            try:
                self._ip = str(ipaddress.ip_address(host))
            except ValueError:
                self._name = host
                self.refresh()

    @property
    def known(self) -> bool:
        return not self._name or self._ip is not None

    def address(self) -> str | None:
        """What to connect to now. It may differ from one call to the next."""
        if (ip := self._ip) is None:
            return None if self._name else self._endpoint
        host = f"[{ip}]" if ":" in ip else ip
        with suppress(OSError):
            if _could_reach_itself(ip, self._port):
                return f"tcp://{host}:{_another_port(ip, self._port)};{host}:{self._port}"
        return f"tcp://{host}:{self._port}"

    def refresh(self) -> None:
        """Look the name up again, if there is one, since the radio may have moved."""
        if not self._name or (self._lookup is not None and self._lookup.is_alive()):
            return
        if self._ip is None and not self.problem:
            self.problem = f"the lookup of {self._name} has had no answer yet"
        self._lookup = threading.Thread(target=self._look_up, name="name lookup", daemon=True)
        with suppress(RuntimeError):  # no thread is to be had now, and the next call tries again
            self._lookup.start()

    def _look_up(self) -> None:
        try:
            found = socket.getaddrinfo(self._name, self._port, socket.AF_INET, socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            self.problem = f"the lookup of {self._name} failed: {getattr(error, 'strerror', None) or error}"
            return
        self._ip = str(found[0][4][0])
        self.problem = ""


def _family(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def _could_reach_itself(ip: str, port: int) -> bool:
    """While nothing listens, the kernel may pick the very port that is dialled as the source.

    TCP then connects the socket to itself, and the radio cannot bind for a minute.
    """
    lowest, highest = map(int, _EPHEMERAL_PORTS.read_bytes().split())
    if not lowest <= port <= highest:
        return False
    with socket.socket(_family(ip), socket.SOCK_DGRAM) as caller:
        caller.connect((ip, port))  # sends nothing, and only chooses the source address
        return caller.getsockname()[0] == ip


def _another_port(ip: str, port: int) -> int:
    """Of two free ports at least one is not `port`."""
    with socket.socket(_family(ip)) as first, socket.socket(_family(ip)) as second:
        first.bind((ip, 0))
        if first.getsockname()[1] != port:
            return first.getsockname()[1]
        second.bind((ip, 0))
        return second.getsockname()[1]
