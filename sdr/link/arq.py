"""Selective repeat for one user's byte stream, with no I/O and no clock."""

import heapq
from collections.abc import Callable

from .blocks import WINDOW_BYTES, Block, BlockFormat, Segment


class Sender:
    """more: gives the stream's next bytes, or none for now.

    acknowledged: the offset up to which the user has everything. end: that up to which `more` has given.
    """

    def __init__(self, more: Callable[[], bytes]) -> None:
        self._more = more
        self._kept = bytearray()
        self.acknowledged = 0
        self._unsent = 0
        self._lost: list[tuple[int, int]] = []

    @property
    def end(self) -> int:
        return self.acknowledged + len(self._kept)

    def next_block(self, form: BlockFormat) -> Block:
        """What was lost goes first. The block must come back to `lose` unless it is known to have arrived."""
        segments, room = [], form.room
        while room:
            start, stop = self._next_range(room)
            if start == stop:
                break
            count, room = form.fit(stop - start, room)
            first = start - self.acknowledged
            segments.append(Segment(start, bytes(self._kept[first : first + count])))
            if start == self._unsent:
                self._unsent += count
            elif start + count < stop:
                heapq.heappush(self._lost, (start + count, stop))
        return Block(segments)

    def lose(self, block: Block) -> None:
        for offset, content in block.segments:
            heapq.heappush(self._lost, (offset, offset + len(content)))

    def acknowledge(self, offset: int) -> None:
        if self.acknowledged < offset <= self._unsent:
            del self._kept[: offset - self.acknowledged]
            self.acknowledged = offset

    def _next_range(self, wanted: int) -> tuple[int, int]:
        """The first stretch that was lost, which leaves the list, or else what has never been sent."""
        while self._lost:
            start, stop = heapq.heappop(self._lost)
            while self._lost and self._lost[0][0] == stop:
                stop = heapq.heappop(self._lost)[1]
            if stop > self.acknowledged:
                return max(start, self.acknowledged), stop
        while self.end - self._unsent < wanted and len(self._kept) < WINDOW_BYTES and (more := self._more()):
            self._kept += more
        return self._unsent, self.end


class Reassembler:
    """delivered: the offset up to which the stream has been given out. is_fresh: whether nothing has come."""

    def __init__(self) -> None:
        self.delivered = 0
        self._early: list[Segment] = []

    @property
    def is_fresh(self) -> bool:
        return not (self.delivered or self._early)

    def add(self, segment: Segment) -> bytes:
        """The bytes that now follow on, each exactly once."""
        heapq.heappush(self._early, segment)
        following = bytearray()
        while self._early and self._early[0].offset <= self.delivered:
            offset, content = heapq.heappop(self._early)
            new = content[self.delivered - offset :]
            following += new
            self.delivered += len(new)
        return bytes(following)
