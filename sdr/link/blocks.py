"""What a block holds: segments of the user's byte stream, and a check.

A segment is a head, then perhaps a length of 2 bytes, and its content. The head is a bit that announces the
length, and the low bits of the content's offset in the stream. With no length it runs to the check. A length
of 0 ends the block early. Since only offsets count, lost bytes can go again in blocks of any size.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

_LENGTH_BYTES = 2
_CHECK_BYTES = 4
# A head has 3 bytes, and 2 in a block under this size, where every byte counts and little is on its way.
# An offset that is too far off for those fails the check, and is sent again.
_SMALL_BLOCK = 128
# So much of the stream may be unacknowledged. A head of 3 bytes reaches four times as far.
WINDOW_BYTES = 1 << 20
# A block that ends at once with this offset asks the user to begin a new session.
_RESET = 1


class Segment(NamedTuple):
    offset: int
    content: bytes


class Block(NamedTuple):
    segments: Sequence[Segment] = ()
    reset: bool = False


class BlockFormat:
    """Of blocks of this size. room: the content of a segment that fills one."""

    def __init__(self, size: int) -> None:
        self._head_bytes = 2 if size < _SMALL_BLOCK else 3
        self._long_head_bytes = self._head_bytes + _LENGTH_BYTES
        self._offsets = 1 << (8 * self._head_bytes - 1)
        self._body_bytes = size - _CHECK_BYTES
        self.room = self._body_bytes - self._head_bytes

    def fit(self, available: int, room: int) -> tuple[int, int]:
        """How many of these bytes go into the next segment, and the room that is then left for another."""
        if available >= room:
            return room, 0
        count = min(available, room - _LENGTH_BYTES)
        left = room - count - self._long_head_bytes
        return count, left if left > _LENGTH_BYTES else 0

    def write(self, block: Block, session: bytes) -> bytes:
        body = b""
        for offset, content in block.segments:
            fills = len(body) + len(content) == self.room
            body += self._head(offset, None if fills else len(content)) + content
        if self._body_bytes - len(body) >= self._long_head_bytes:
            body += self._head(_RESET if block.reset else 0, 0)
        body = body.ljust(self._body_bytes, b"\0")
        return body + _check(body, block, session)

    def read(self, raw: bytes, session: bytes, near: int) -> Block | None:
        """None if it is damaged or of another session. near: offsets are taken to be near this."""
        body, segments, at, reset = raw[: self._body_bytes], [], 0, False
        while len(body) - at >= self._long_head_bytes:
            head_end = at + self._head_bytes
            has_length, low_bits = divmod(int.from_bytes(body[at:head_end], "big"), self._offsets)
            start = head_end + _LENGTH_BYTES * has_length
            at = start + int.from_bytes(body[head_end:start], "big") if has_length else len(body)
            if at == start:
                reset = low_bits == _RESET
                break
            half = self._offsets // 2
            segments.append(Segment(near + (low_bits - near + half) % self._offsets - half, body[start:at]))
        block = Block(segments, reset)
        return block if raw[self._body_bytes :] == _check(body, block, session) else None

    def _head(self, offset: int, length: int | None) -> bytes:
        head = (offset % self._offsets + self._offsets * (length is not None)).to_bytes(
            self._head_bytes, "big"
        )
        return head if length is None else head + length.to_bytes(_LENGTH_BYTES, "big")


def _check(body: bytes, block: Block, session: bytes) -> bytes:
    """Keyed with the session and over the whole offsets, so that a recorded frame is of no use later."""
    offsets = b"".join(segment.offset.to_bytes(8, "big", signed=True) for segment in block.segments)
    return hashlib.blake2s(body + offsets, digest_size=_CHECK_BYTES, key=session).digest()
