"""Version 1: a message as packets that are sent round and round, since a user cannot ask for one again.

A packet is its index, a piece, and a CRC-16. The pieces make up a length, a CRC-32 and the message.
"""

import binascii
import struct
import zlib

from ...errors import InputError
from .frame import QPSK_SYMBOLS_PER_BYTE, FrameFormat

_OVERHEAD = 3  # the index and the CRC-16
_MAX_PACKETS = 256
_PREFIX = struct.Struct(">HI")  # the message's length and its CRC-32
_MAX_LENGTH = 0xFFFF


def to_packets(message: bytes, packet_bytes: int) -> list[bytes]:
    """The packets of one round, or an InputError if the message is too long for them."""
    size = packet_bytes - _OVERHEAD
    longest = min(size * _MAX_PACKETS - _PREFIX.size, _MAX_LENGTH)
    if len(message) > longest:
        raise InputError(f"the message has {len(message)} bytes, and this frame format carries {longest}")
    whole = _PREFIX.pack(len(message), zlib.crc32(message)) + message
    pieces = [whole[start : start + size].ljust(size, b"\0") for start in range(0, len(whole), size)]
    bodies = [bytes([index]) + piece for index, piece in enumerate(pieces)]
    return [body + _check(body) for body in bodies]


def check_message(message: bytes, frame: FrameFormat) -> None:
    """Refuse one that could never arrive. A packet's symbols lie along the grid's diagonals, one on each."""
    diagonals = frame.payload_symbols + frame.subcarriers - 1
    if message and QPSK_SYMBOLS_PER_BYTE * frame.packet_bytes > diagonals:
        least = (
            frame.payload_symbols * frame.subcarriers // (8 * (diagonals // QPSK_SYMBOLS_PER_BYTE + 1)) + 1
        )
        raise InputError(
            f"the message cannot arrive at chips_per_bit = {frame.chips_per_bit}: "
            f"raise it to {least}, or set [frame] version = 2, whose rate adapts"
        )
    to_packets(message, frame.packet_bytes)


class Assembler:
    """Collects packets in any order, with any lost or damaged."""

    def __init__(self) -> None:
        self._pieces: dict[int, bytes] = {}
        self._last: bytes | None = None

    def add(self, packet: bytes) -> bytes | None:
        """Return the message once it is whole, unless it is the one that was returned last."""
        body = packet[:-2]
        if packet[-2:] != _check(body):
            return None
        self._pieces[body[0]] = body[1:]
        count = next(index for index in range(_MAX_PACKETS + 1) if index not in self._pieces)
        whole = b"".join(self._pieces[index] for index in range(count))
        if len(whole) < _PREFIX.size:
            return None
        length, check = _PREFIX.unpack_from(whole)
        message = whole[_PREFIX.size : _PREFIX.size + length]
        if len(message) < length or zlib.crc32(message) != check or message == self._last:
            return None
        self._last = message
        return message


def _check(body: bytes) -> bytes:
    return binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "big")
