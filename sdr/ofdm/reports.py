"""The side link, on which receivers report their channels to the radio.

Whoever can forge a report can steer a covert beam. So a message is the receiver's name, an HMAC under
that receiver's key, and the report; and it counts only for the one frame whose number it gives.
"""

import hmac
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import zmq

from ..arrays import Complex
from ..client import attach
from ..wire import pack, unpack

_VERSION = 1
_MAX_MESSAGE_BYTES = 1 << 22
_QUEUE = 64


class Report(NamedTuple):
    """What a receiver has measured of the pilots in the frame `number`.

    channel: (F, Nt), in √W as received. noise: the variance of one entry.
    """

    number: int
    channel: Complex
    noise: float


class ReportSender:
    """A receiver's end. It never waits: a report that cannot leave now is dropped."""

    def __init__(self, endpoint: str, name: str, key: bytes) -> None:
        self._name = name.encode()
        self._key = key
        self._socket = _socket(zmq.PUSH)
        self._socket.immediate = True  # a report that waited for the radio would be of no use
        attach(self._socket.connect, "reports", endpoint)

    def send(self, report: Report) -> None:
        body = pack({"v": _VERSION, **report._asdict()})
        with suppress(zmq.Again):
            self._socket.send_multipart([self._name, _tag(self._key, body), body], zmq.NOBLOCK)

    def close(self) -> None:
        self._socket.context.destroy()


class ReportCollector:
    """The radio's end. keys: each receiver's, by name. shape: (F, Nt), of a channel."""

    def __init__(self, endpoint: str, keys: Mapping[str, bytes], shape: tuple[int, int]) -> None:
        self._keys = keys
        self._shape = shape
        self._socket = _socket(zmq.PULL)
        attach(self._socket.bind, "reports", endpoint)

    def collect(self) -> tuple[list[tuple[str, Report]], list[str]]:
        """The reports that have come, each with its receiver's name, and why any others were refused."""
        reports = []
        refusals = []
        # A flood must not keep the radio from its plans.
        while len(reports) + len(refusals) < _QUEUE and self._socket.poll(0):
            try:
                reports.append(self._read(self._socket.recv_multipart()))
            except ValueError as error:
                refusals.append(str(error))
        return reports, refusals

    def close(self) -> None:
        self._socket.context.destroy()

    def _read(self, parts: list[bytes]) -> tuple[str, Report]:
        name = parts[0].decode(errors="replace")
        if len(parts) != 3 or name not in self._keys:
            raise ValueError("it is from no receiver in the config")
        if not hmac.compare_digest(parts[1], _tag(self._keys[name], parts[2])):
            raise ValueError(f"it does not match the key of {name}")
        fields = unpack(parts[2]) or {}
        number, channel, noise = (fields.get(field) for field in Report._fields)
        if fields.get("v") != _VERSION or not isinstance(number, int) or not isinstance(noise, float):
            raise ValueError(f"{name} sent no report of version {_VERSION}")
        if not isinstance(channel, np.ndarray) or channel.shape != self._shape:
            raise ValueError(f"{name} sent no channel of shape {self._shape}; check its [frame]")
        return name, Report(number, channel, noise)


def _socket(kind: int) -> zmq.Socket:
    socket = zmq.Context().socket(kind)
    socket.linger = 0
    socket.hwm = _QUEUE
    socket.maxmsgsize = _MAX_MESSAGE_BYTES
    return socket


def _tag(key: bytes, body: bytes) -> bytes:
    return hmac.digest(key, b"report" + body, "sha256")
