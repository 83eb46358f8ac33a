"""UDP at both ends of the link, and the queue in which datagrams wait for the air."""

import socket
import sys
from collections import deque

from ...errors import InputError, RunError
from .records import LONGEST_RECORD, RECORD_OVERHEAD

# Linux then says with each datagram how many the socket has dropped so far. Python has no name for it.
_SO_RXQ_OVFL = 40
_COUNT_BYTES = 4
# A flood must not hold up a frame. So many datagrams take about half a millisecond.
_MOST_FOR_A_FRAME = 256


def parse_address(key: str, text: str) -> tuple[str, int]:
    """From "HOST:PORT", with an IPv6 address in brackets."""
    host, _, port = text.strip().rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    if not (host and "/" not in host and port.isdecimal() and len(port) <= 5 and 0 < int(port) <= 0xFFFF):
        raise InputError(f'{key} = {text!r:.80} is not allowed: expected HOST:PORT, such as "127.0.0.1:5601"')
    return host, int(port)


def open_udp(key: str, text: str, bind: bool) -> tuple[socket.socket, tuple]:
    """A socket that never waits, and the address that this key of the config names."""
    udp = None
    try:
        family, kind, _, _, address = socket.getaddrinfo(*parse_address(key, text), type=socket.SOCK_DGRAM)[0]
        udp = socket.socket(family, kind | socket.SOCK_NONBLOCK)
        if bind:
            udp.bind(address)
    except (OSError, UnicodeError) as error:
        if udp is not None:
            udp.close()
        raise RunError(f"{key} = {text!r} cannot be opened: {getattr(error, 'strerror', error)}") from error
    return udp, address


class DatagramQueue:
    """Holds at most so many bytes, and drops what comes when it is full. udp_in: where it listens, if at all.

    dropped: the datagrams so far, with those that overflowed the socket.
    """

    def __init__(self, most_bytes: int, udp_in: str = "") -> None:
        self.dropped = 0
        self._free_bytes = most_bytes
        self._datagrams: deque[bytes] = deque()
        self._overflowed = 0
        self._udp = open_udp("udp_in", udp_in, bind=True)[0] if udp_in else None
        if self._udp is not None:
            self._udp.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)

    def __len__(self) -> int:
        return len(self._datagrams)

    def put(self, datagram: bytes) -> None:
        if len(datagram) > min(self._free_bytes - RECORD_OVERHEAD, LONGEST_RECORD):
            self.dropped += 1
            return
        self._free_bytes -= RECORD_OVERHEAD + len(datagram)
        self._datagrams.append(datagram)

    def get(self) -> bytes:
        self._free_bytes += RECORD_OVERHEAD + len(self._datagrams[0])
        return self._datagrams.popleft()

    def listen(self) -> None:
        """Take what has come to the socket."""
        if self._udp is None:
            return
        for _ in range(_MOST_FOR_A_FRAME):
            try:
                datagram, notes, _, _ = self._udp.recvmsg(LONGEST_RECORD, socket.CMSG_SPACE(_COUNT_BYTES))
            except BlockingIOError:
                return
            for _, _, count in notes:
                overflowed = int.from_bytes(count, sys.byteorder)
                self.dropped += (overflowed - self._overflowed) % (1 << 8 * _COUNT_BYTES)
                self._overflowed = overflowed
            self.put(datagram)

    def close(self) -> None:
        if self._udp is not None:
            self._udp.close()
