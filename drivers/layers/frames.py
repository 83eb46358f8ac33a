"""The bytes of the native protocol, which docs/serial-protocol.md specifies."""

import binascii
import struct
import zlib
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from cobs import cobs

from ...model import States

VERSION = 1
# With its overhead a full chunk stays within the 64-byte receive buffer of an Arduino.
CHUNK_BYTES = 48
MAX_FRAME_BYTES = 64

IDENTITY = struct.Struct("<BBHHHHI")  # version, layer, boot, atoms along x and z, states, serial number
STATUS = struct.Struct("<BBHI")  # result, layer, boot, digest of the latched pattern
OFFSET = struct.Struct("<H")
SEAL = struct.Struct("<II")  # salt, digest
DIGEST = struct.Struct("<I")
_HEAD = struct.Struct("<BH")


class Kind(IntEnum):
    HELLO = 0x01
    STAGE = 0x02
    SEAL = 0x03
    LATCH = 0x04
    POLL = 0x05
    IDENTITY = 0x81
    STATUS = 0x82


class Result(IntEnum):
    OK = 0
    NOT_GREETED = 1
    BAD_REQUEST = 2
    WRONG_DIGEST = 3


class SerialFrame(NamedTuple):
    kind: int
    seq: int
    body: bytes = b""


def _crc(data: bytes) -> bytes:
    return binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "little")


def encode(frame: SerialFrame) -> bytes:
    """The leading zero ends whatever noise came before, so that no frame pays for an earlier fault."""
    data = _HEAD.pack(frame.kind, frame.seq) + frame.body
    return b"\0" + cobs.encode(data + _crc(data)) + b"\0"


def _decode(block: bytes) -> SerialFrame | None:
    if len(block) > MAX_FRAME_BYTES:
        return None
    try:
        data = cobs.decode(block)
    except cobs.DecodeError:
        return None
    if len(data) < _HEAD.size + 2 or _crc(data[:-2]) != data[-2:]:
        return None
    kind, seq = _HEAD.unpack_from(data)
    return SerialFrame(kind, seq, data[_HEAD.size : -2])


class Deframer:
    """Finds the intact frames in a stream of bytes, however it is cut, in bounded memory."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[SerialFrame]:
        *blocks, rest = (self._rest + data).split(b"\0")
        self._rest = rest[: MAX_FRAME_BYTES + 1]
        return [frame for block in blocks if block and (frame := _decode(block))]


def code_bits(states: int) -> int:
    """⌈log2(states)⌉, at least 1."""
    return max(1, (states - 1).bit_length())


def pack(codes: States, states: int) -> bytes:
    """Codes as one string of bits, the first atom's most significant bit first."""
    shifts = np.arange(code_bits(states))[::-1]
    return np.packbits((codes[:, None] >> shifts) & 1).tobytes()


def unpack(data: bytes, count: int, states: int) -> States:
    """The inverse of `pack`, for `count` atoms."""
    width = code_bits(states)
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * width).reshape(count, width)
    return (bits @ (1 << np.arange(width)[::-1])).astype(np.uint16)


def digest(salt: int, packed: bytes) -> int:
    """The name of one staging. The salt keeps two stagings of the same pattern apart."""
    return zlib.crc32(DIGEST.pack(salt) + packed)
