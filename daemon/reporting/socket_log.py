"""The `radio_socket` lines: which of the radio's two sockets is up, and why one is not."""

import math
from collections.abc import Callable

import structlog

from ...drivers.radio.sockets import SocketStatus

log = structlog.get_logger()

# A state is logged once two looks in a row have found it, so that a moment of redialling says nothing.
_LOOK_INTERVAL_S = 0.2


class SocketLog:
    def __init__(self, sockets: Callable[[], list[SocketStatus]]) -> None:
        self._sockets = sockets
        self._looked_at = -math.inf
        self._seen: list[SocketStatus] = []
        self._logged: dict[str, SocketStatus] = {}

    def tick(self, now: float) -> None:
        if now - self._looked_at < _LOOK_INTERVAL_S:
            return
        self._looked_at = now
        before, self._seen = self._seen, self._sockets()
        for status in self._seen:
            if status in before and status != self._logged.get(status.socket):
                self._logged[status.socket] = status
                fields = {name: value for name, value in vars(status).items() if value}
                (log.info if status.state == "connected" else log.warning)("radio_socket", **fields)
