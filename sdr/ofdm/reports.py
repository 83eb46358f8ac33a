"""The side link, on which receivers report their channels to the radio."""

from collections.abc import Mapping
from contextlib import suppress

import zmq

from ..client import attach
from .frame import FrameFormat
from .report_formats import Report, report_format

_MAX_MESSAGE_BYTES = 1 << 22
_QUEUE = 64


class ReportSender:
    """A receiver's end. It never waits: a report that cannot leave now is dropped."""

    def __init__(self, endpoint: str, name: str, key: bytes, frame: FrameFormat) -> None:
        self._format = report_format(frame)
        self._name = name
        self._key = key
        self._socket = _socket(zmq.PUSH)
        self._socket.immediate = True  # a report that waited for the radio would be of no use
        attach(self._socket.connect, "reports", endpoint)

    def send(self, report: Report) -> None:
        with suppress(zmq.Again):
            self._socket.send_multipart(self._format.write(self._name, self._key, report), zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.context.destroy()


class ReportCollector:
    """The radio's end. keys: each receiver's, by name."""

    def __init__(self, endpoint: str, keys: Mapping[str, bytes], frame: FrameFormat) -> None:
        self._keys = keys
        self._format = report_format(frame)
        self._socket = _socket(zmq.PULL)
        attach(self._socket.bind, "reports", endpoint)

    def collect(self) -> tuple[list[tuple[str, Report]], list[str]]:
        """The reports that have come, each with its receiver's name, and why any others were refused."""
        reports = []
        refusals = []
        # A flood must not keep the radio from its plans.
        while len(reports) + len(refusals) < _QUEUE and self._socket.poll(0):
            try:
                reports.append(self._format.read(self._socket.recv_multipart(), self._keys))
            except ValueError as error:
                refusals.append(str(error))
        return reports, refusals

    def close(self) -> None:
        self._socket.context.destroy()


def _socket(kind: int) -> zmq.Socket:
    socket = zmq.Context().socket(kind)
    socket.linger = 0
    socket.hwm = _QUEUE
    socket.maxmsgsize = _MAX_MESSAGE_BYTES
    return socket
