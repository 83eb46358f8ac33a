"""What a block holds: segments of the user's byte stream, and a check.

A segment is 3 bytes, then perhaps a length of 2 bytes, and its content. The 3 bytes are a bit that announces
the length, and the low bits of the content's offset in the stream. With no length it runs to the check. A
length of 0 ends the block early. Since only offsets count, lost bytes can go again in blocks of any size.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

_HEAD_BYTES = 3
_LENGTH_BYTES = 2
_CHECK_BYTES = 4
_OFFSETS = 1 << (8 * _HEAD_BYTES - 1)
# So much of the stream may be unacknowledged. Well under half of _OFFSETS, it leaves no offset in doubt.
WINDOW_BYTES = 1 << 20
# What a block with a single segment has besides its content.
_OVERHEAD_BYTES = _HEAD_BYTES + _CHECK_BYTES
_LONG_HEAD_BYTES = _HEAD_BYTES + _LENGTH_BYTES
# A block that ends at once with this offset asks the user to begin a new session.
_RESET = 1


class Segment(NamedTuple):
    offset: int
    content: bytes


class Block(NamedTuple):
    segments: Sequence[Segment] = ()
    reset: bool = False


def room_in(size: int) -> int:
    """The content of a segment that fills a block of this size."""
    return size - _OVERHEAD_BYTES


def fit_segment(available: int, room: int) -> tuple[int, int]:
    """How many of these bytes go into the next segment, and the room that is then left for another."""
    if available >= room:
        return room, 0
    count = min(available, room - _LENGTH_BYTES)
    left = room - count - _LONG_HEAD_BYTES
    return count, left if left > _LENGTH_BYTES else 0


def write_block(block: Block, size: int, session: bytes) -> bytes:
    body = b""
    for offset, content in block.segments:
        fills = len(body) + _OVERHEAD_BYTES + len(content) == size
        body += _head(offset, None if fills else len(content)) + content
    if size - _CHECK_BYTES - len(body) >= _LONG_HEAD_BYTES:
        body += _head(_RESET if block.reset else 0, 0)
    body = body.ljust(size - _CHECK_BYTES, b"\0")
    return body + _check(body, block, session)


def read_block(raw: bytes, session: bytes, near: int) -> Block | None:
    """None if it is damaged or of another session. near: an offset within the window."""
    body, segments, at, reset = raw[:-_CHECK_BYTES], [], 0, False
    while len(body) - at >= _LONG_HEAD_BYTES:
        has_length, low_bits = divmod(int.from_bytes(body[at : at + _HEAD_BYTES], "big"), _OFFSETS)
        start = at + (_LONG_HEAD_BYTES if has_length else _HEAD_BYTES)
        at = start + int.from_bytes(body[at + _HEAD_BYTES : start], "big") if has_length else len(body)
        if at == start:
            reset = low_bits == _RESET
            break
        offset = near + (low_bits - near + _OFFSETS // 2) % _OFFSETS - _OFFSETS // 2
        segments.append(Segment(offset, body[start:at]))
    block = Block(segments, reset)
    return block if raw[-_CHECK_BYTES:] == _check(body, block, session) else None


def _head(offset: int, length: int | None) -> bytes:
    if length is None:
        return (offset % _OFFSETS).to_bytes(_HEAD_BYTES, "big")
    return (_OFFSETS + offset % _OFFSETS).to_bytes(_HEAD_BYTES, "big") + length.to_bytes(_LENGTH_BYTES, "big")


def _check(body: bytes, block: Block, session: bytes) -> bytes:
    """Keyed with the session and over the whole offsets, so that a recorded frame is of no use later."""
    offsets = b"".join(segment.offset.to_bytes(8, "big", signed=True) for segment in block.segments)
    return hashlib.blake2s(body + offsets, digest_size=_CHECK_BYTES, key=session).digest()
