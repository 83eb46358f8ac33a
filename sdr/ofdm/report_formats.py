"""A receiver's report as the parts of a ZeroMQ message, in each version of the frame.

Whoever can forge a report can steer a covert beam, so both versions are authenticated under the receiver's
key. A report counts only for the one frame whose number it gives, so a replay gains nothing.
"""

import hmac
import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Complex
from ..cipher import NONCE_BYTES, SEAL_BYTES, require_cipher, seal, unseal
from ..wire import pack, unpack
from .frame import FrameFormat

_CLEAR_VERSION = 1
_CLEAR_PARTS = 3
_CLEAR_FIELDS = "number", "channel", "noise"
_SEALED_VERSION = b"\x02"
SESSION_BYTES = 8
# The frame's number, the noise, and the acknowledgement.
_SEALED_HEAD = struct.Struct(f"<{NONCE_BYTES}sd{SESSION_BYTES}s?Q{NONCE_BYTES}sQQ?")
_SEALED_ENTRY = np.dtype("<c16")
_OTHER_VERSION = "it is of version {}, and this radio has [frame] version = {}: both must have the same"


class Acknowledgement(NamedTuple):
    """What a user has received, up to the frame before the one that it reports. Version 1 has none.

    fresh: whether nothing has come in this session. delivered: the offset up to which everything has.
    number: the last frame that it found. blocks: a bit for each block of that frame that arrived.
    files: how many have ended in this session. stored: whether the last of them is on the disk.
    """

    session: bytes = bytes(SESSION_BYTES)
    fresh: bool = False
    delivered: int = 0
    number: int = 0
    blocks: int = 0
    files: int = 0
    stored: bool = False


class Report(NamedTuple):
    """What a receiver has measured of the pilots in the frame `number`.

    channel: (F, Nt), in √W as received. noise: the variance of one entry.
    """

    number: int
    channel: Complex
    noise: float
    acknowledgement: Acknowledgement = Acknowledgement()


class ClearReports:
    """Version 1: the receiver's name, an HMAC, and the report in msgpack. Anyone can read it."""

    def __init__(self, frame: FrameFormat) -> None:
        self._shape = frame.rows, frame.tx_antennas

    def write(self, name: str, key: bytes, report: Report) -> list[bytes]:
        body = pack({"v": _CLEAR_VERSION, **dict(zip(_CLEAR_FIELDS, report, strict=False))})
        return [name.encode(), _tag(key, body), body]

    def read(self, parts: list[bytes], keys: Mapping[str, bytes]) -> tuple[str, Report]:
        """The receiver's name and its report, or a ValueError that says why it is refused."""
        if len(parts) == 1 and parts[0].startswith(_SEALED_VERSION):
            raise ValueError(_OTHER_VERSION.format(2, 1))
        name = parts[0].decode(errors="replace")
        if len(parts) != _CLEAR_PARTS or name not in keys:
            raise ValueError("it is from no receiver in the config")
        if not hmac.compare_digest(parts[1], _tag(keys[name], parts[2])):
            raise ValueError(f"it does not match the key of {name}")
        fields = unpack(parts[2]) or {}
        number, channel, noise = (fields.get(field) for field in _CLEAR_FIELDS)
        if fields.get("v") != _CLEAR_VERSION or not isinstance(number, int) or not isinstance(noise, float):
            raise ValueError(f"{name} sent no report of version {_CLEAR_VERSION}")
        if not isinstance(channel, np.ndarray) or channel.shape != self._shape:
            raise ValueError(f"{name} sent no channel of shape {self._shape}; check its [frame]")
        return name, Report(number, channel, noise)


class SealedReports:
    """Version 2: one part, which is a byte for the version and the sealed report.

    It names no sender, so the radio tries every key. Its length follows from the frame's format alone.
    """

    def __init__(self, frame: FrameFormat) -> None:
        require_cipher()
        self._shape = frame.rows, frame.tx_antennas
        self._purpose = frame.label + b"report"
        channel_bytes = _SEALED_ENTRY.itemsize * frame.rows * frame.tx_antennas
        self._size = len(_SEALED_VERSION) + SEAL_BYTES + _SEALED_HEAD.size + channel_bytes

    def write(self, _name: str, key: bytes, report: Report) -> list[bytes]:
        ack = report.acknowledgement
        number, answered = (each.to_bytes(NONCE_BYTES, "big") for each in (report.number, ack.number))
        head = _SEALED_HEAD.pack(number, report.noise, *ack._replace(number=answered))
        content = head + report.channel.astype(_SEALED_ENTRY).tobytes()
        return [_SEALED_VERSION + seal(key, self._purpose, content)]

    def read(self, parts: list[bytes], keys: Mapping[str, bytes]) -> tuple[str, Report]:
        """The receiver's name and its report, or a ValueError that says why it is refused."""
        if len(parts) == _CLEAR_PARTS:
            raise ValueError(_OTHER_VERSION.format(1, 2))
        if len(parts) != 1 or not parts[0].startswith(_SEALED_VERSION):
            raise ValueError("it is no report")
        if len(parts[0]) != self._size:
            raise ValueError(f"it holds no channel of shape {self._shape}; check the receivers' [frame]")
        sealed = parts[0].removeprefix(_SEALED_VERSION)
        for name, key in keys.items():
            if (content := unseal(key, self._purpose, sealed)) is not None:
                number, noise, *fields = _SEALED_HEAD.unpack_from(content)
                ack = Acknowledgement(*fields)._replace(number=int.from_bytes(fields[3], "big"))
                channel = np.frombuffer(content, _SEALED_ENTRY, offset=_SEALED_HEAD.size)
                return name, Report(int.from_bytes(number, "big"), channel.reshape(self._shape), noise, ack)
        raise ValueError("it matches the key of no receiver in the config")


def report_format(frame: FrameFormat) -> ClearReports | SealedReports:
    return SealedReports(frame) if frame.encrypted else ClearReports(frame)


def _tag(key: bytes, body: bytes) -> bytes:
    return hmac.digest(key, b"report" + body, "sha256")
