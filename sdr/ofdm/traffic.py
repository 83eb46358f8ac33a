"""What the radio's loop needs of the users' data, and version 1's way of giving it."""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from ..arrays import Complex, Fields
from ..log import Warner
from ..precoding import Precoding
from ..settings import Settings
from .packets import to_packets
from .report_formats import Report
from .transmitter import spread_packets

log = logging.getLogger(__name__)

# Gives the next frame's packet for each user, or None for one that is to get no stream.
Packets = Callable[[], Sequence[bytes | None]]


class Traffic(Protocol):
    """For each frame the radio calls the first three in turn."""

    def prepare(self, number: int) -> None:
        """Do what needs no plan. It is done ahead, so that the time it takes does not move the burst."""
        ...

    def streams(self, precoding: Precoding | None) -> tuple[Complex, Sequence[bytes | None]]:
        """The grids (K, symbols, subcarriers), and the data in each. None goes with a grid of zeros."""
        ...

    def note(self, plan: Fields | None, now: float) -> None:
        """The streams have left under this plan. With None, they have not."""
        ...

    def hear(self, name: str, report: Report) -> None: ...

    def close(self) -> None: ...


class FixedPackets:
    """The traffic of version 1. packets: by default each user's message from the config, round and round."""

    def __init__(self, settings: Settings, packets: Packets | None = None) -> None:
        self._settings = settings
        self._keys = [user.key() for user in settings.user]
        self._next_packets = packets or repeated_messages(settings)
        self._warner = Warner(log)

    def prepare(self, number: int) -> None:
        users, size = self._settings.users, self._settings.frame.packet_bytes
        packets = list(self._next_packets())
        if len(packets) != len(users):
            self._warner.warn("traffic", f"{len(packets)} packets for {len(users)} users, so none is sent")
            packets = [None] * len(users)
        for index, (name, packet) in enumerate(zip(users, packets, strict=True)):
            if not (packet is None or (isinstance(packet, bytes | bytearray) and len(packet) == size)):
                self._warner.warn("packet", f"a packet for {name} is not {size} bytes, and is not sent")
                packets[index] = None
        self._load = spread_packets(self._settings.frame, number, self._keys, packets), packets

    def streams(self, precoding: Precoding | None) -> tuple[Complex, Sequence[bytes | None]]:
        return self._load

    def note(self, plan: Fields | None, now: float) -> None:
        """A packet that has not left comes round again."""

    def hear(self, name: str, report: Report) -> None:
        """Its reports acknowledge nothing."""

    def close(self) -> None:
        """It holds nothing open."""


def repeated_messages(settings: Settings) -> Packets:
    """A user with no message gets no stream."""
    size = settings.frame.packet_bytes
    rounds = [
        itertools.cycle(to_packets(user.message.encode(), size) if user.message else [None])
        for user in settings.user
    ]
    return lambda: [next(packets) for packets in rounds]
