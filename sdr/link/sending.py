"""The radio's end of one user's link: from its queues to its stream in each frame.

A session is one byte stream from offset 0. The user draws its name, so either end may restart: a new user has
a new session, and a new radio that finds one under way asks for another.
"""

import logging
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from ..arrays import Complex, Real
from ..log import Warner
from ..ofdm.frame import FrameFormat
from ..ofdm.report_formats import SESSION_BYTES, Acknowledgement
from ..settings import UserSettings
from .arq import Sender
from .blocks import Block, BlockFormat
from .datagrams import DatagramQueue
from .layout import layout_of
from .modem import Modem
from .outbox import FileOutbox
from .rate import Margin, choose_loading
from .records import Record, RecordKind, write_record
from .tally import Tally

log = logging.getLogger(__name__)

# With so many frames unanswered, the oldest counts as lost.
_MOST_IN_FLIGHT = 64


class _Flight(NamedTuple):
    """A frame's blocks in use, with the margin and the room of its loading."""

    number: int
    blocks: list[Block]
    margin_db: float
    room_bytes: int


class SendingEnd:
    """queue: of the datagrams. tally: since the start."""

    def __init__(self, settings: UserSettings, name: str, frame: FrameFormat) -> None:
        self._outbox = FileOutbox(settings.send_dir, name) if settings.send_dir else None
        self.queue = DatagramQueue(round(settings.queue_kb * 1000), settings.udp_in)
        self.tally = Tally()
        self._settings = settings
        self._name = name
        self._layout = layout_of(frame)
        self._warner = Warner(log)
        self._margin = Margin()
        self._session = bytes(SESSION_BYTES)
        # Whether the session has been ours from its start. Until then, blocks ask for a new one.
        self._is_ours = False
        self._files_turn = False
        self._forget_the_stream()

    def fetch(self) -> None:
        """Take in what has come for the user."""
        self.queue.listen()
        if self._outbox is not None:
            self._outbox.read_ahead()
        if dropped := self.queue.dropped - self.tally.dropped_datagrams:
            self.tally.dropped_datagrams += dropped
            self._warner.warn(
                "dropped",
                f"datagrams for {self._name} come faster than they leave, and {self.queue.dropped} have been "
                f"dropped so far: send less, or raise queue_kb = {self._settings.queue_kb:g} for bursts",
            )

    def stream(self, number: int, modem: Modem, sinr: Real) -> tuple[Complex, bytes]:
        """The grid for a frame with these planned SINRs, and what it holds of the byte stream.

        Every block is coded, with data or without, so that the work does not follow the traffic.
        """
        loading = choose_loading(self._layout, sinr * 10 ** (self._margin.db / 10))
        form = BlockFormat(loading.block_bytes)
        blocks = [
            self._sender.next_block(form) if self._is_ours else Block(reset=True)
            for _ in range(loading.blocks)
        ]
        used = max(sum(bool(block.segments) for block in blocks), 1)
        room_bytes = loading.blocks * form.room
        self._flights.append(_Flight(number, blocks[:used], self._margin.db, room_bytes))
        if len(self._flights) > _MOST_IN_FLIGHT:
            self._land(self._flights.popleft(), arrived=0)
        raw = [form.write(block, self._session) for block in blocks]
        content = b"".join(segment.content for block in blocks for segment in block.segments)
        return modem.modulate(replace(loading, used=used), raw), content

    def note(self, number: int, certified: float | None) -> None:
        """The frame has left with its stream and this certified rate, or with None, without it."""
        if not self._flights or self._flights[-1].number != number:
            return
        if certified is None:
            for block in self._flights.pop().blocks:
                self._sender.lose(block)
        else:
            self.tally.frames += 1
            self.tally.certified += certified
            self.tally.room_bytes += self._flights[-1].room_bytes

    def acknowledge(self, ack: Acknowledgement, older: set[int]) -> None:
        """older: the frames before the one that it answers. Those that are still unanswered were missed."""
        if ack.session != self._session:
            self._begin(ack)
        if not self._is_ours:
            return
        while self._flights and self._flights[0].number in older:
            self._land(self._flights.popleft(), arrived=0)
        if self._flights and self._flights[0].number == ack.number:
            flight = self._flights.popleft()
            self._margin.learn(flight.margin_db, self._land(flight, ack.blocks) / len(flight.blocks))
        self._sender.acknowledge(ack.delivered)
        while self._record_ends and self._record_ends[0][0] <= self._sender.acknowledged:
            self.tally.delivered_bytes += self._record_ends.popleft()[2]
        if ack.files > self._files and self._outbox is not None:
            self._files = ack.files
            self._outbox.conclude(ack.stored)

    def close(self) -> None:
        self.queue.close()
        if self._outbox is not None:
            self._outbox.close()

    def _begin(self, ack: Acknowledgement) -> None:
        if self._is_ours:
            lost = sum(kind == RecordKind.DATAGRAM for _, kind, _ in self._record_ends)
            self.tally.dropped_datagrams += lost
            self.queue.dropped += lost
            log.warning(
                "%s has restarted: %d datagrams on their way are dropped, and any file begins again",
                self._name,
                lost,
            )
            if self._outbox is not None:
                self._outbox.start_again()
        self._session, self._is_ours = ack.session, ack.fresh
        self._forget_the_stream()

    def _forget_the_stream(self) -> None:
        self._sender = Sender(self._more)
        self._flights: deque[_Flight] = deque()
        # Of each record that is not yet acknowledged: where it ends, its kind, and the user's bytes in it.
        self._record_ends: deque[tuple[int, int, int]] = deque()
        self._message = self._settings.message.encode()
        self._files = 0

    def _land(self, flight: _Flight, arrived: int) -> int:
        """Send again each block whose bit is not set, and return their number."""
        lost = [block for index, block in enumerate(flight.blocks) if not arrived >> index & 1]
        for block in lost:
            self._sender.lose(block)
        self.tally.blocks += len(flight.blocks)
        self.tally.lost_blocks += len(lost)
        return len(lost)

    def _more(self) -> bytes:
        if (record := self._next_record()) is None:
            return b""
        kind, content = record
        written = write_record(kind, content)
        counts = kind not in (RecordKind.FILE_NAME, RecordKind.FILE_END)
        self._record_ends.append((self._sender.end + len(written), kind, len(content) * counts))
        return written

    def _next_record(self) -> Record | None:
        """The message, and then datagrams and pieces of a file in turn."""
        if self._message:
            message, self._message = self._message, b""
            return RecordKind.MESSAGE, message
        self._files_turn = not self._files_turn
        if (
            self._outbox is not None
            and (self._files_turn or not self.queue)
            and (record := self._outbox.get())
        ):
            return record
        return (RecordKind.DATAGRAM, self.queue.get()) if self.queue else None
