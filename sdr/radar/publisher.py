"""The socket on which the radar's reports leave. It is apart from the estimates', so it delays no plan."""

from pathlib import Path

import zmq

from ..arrays import Fields
from ..client import attach, encrypt, share_with_the_daemon
from ..wire import pack

_QUEUE = 16


class Publisher:
    """A PUB socket, which never waits. keys: the radio's CURVE keys, with which only the daemon can read."""

    def __init__(self, endpoint: str, keys: Path | None) -> None:
        self._socket = zmq.Context().socket(zmq.PUB)
        try:
            self._socket.sndhwm = _QUEUE
            if keys is not None:
                encrypt(self._socket, keys)
            attach(self._socket.bind, "detections", endpoint)
            share_with_the_daemon(endpoint)
        except BaseException:
            self.close()
            raise

    def send(self, report: Fields) -> None:
        self._socket.send(pack(report))

    def close(self) -> None:
        self._socket.context.destroy(linger=0)
