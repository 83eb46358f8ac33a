"""Datagrams that keep a user's queue full, and the check of those that arrive."""

import hashlib

from ....sdr.link.receiving import ReceivingEnd
from ....sdr.link.sending import SendingEnd

# So small that some arrive within seconds under additive streams too.
_DATAGRAM_BYTES = 100
# More than the default frame carries.
_WAITING = 64


class Flood:
    """bits, wrong_bits: of what has arrived, against what was sent in that place."""

    def __init__(self, sending: SendingEnd, receiving: ReceivingEnd, waiting: int = _WAITING) -> None:
        self.bits = self.wrong_bits = 0
        self._queue = sending.queue
        self._waiting = waiting
        self._sent = self._arrived = 0
        receiving.on_datagram.append(self._check)

    def top_up(self) -> None:
        for _ in range(self._waiting - len(self._queue)):
            self._queue.put(_datagram(self._sent))
            self._sent += 1

    def withdraw(self) -> None:
        """Take back those that are still in the queue."""
        while self._queue:
            self._queue.get()
            self._sent -= 1

    def _check(self, datagram: bytes) -> None:
        self.bits += 8 * len(datagram)
        self.wrong_bits += (int.from_bytes(datagram) ^ int.from_bytes(_datagram(self._arrived))).bit_count()
        self._arrived += 1


def _datagram(number: int) -> bytes:
    return hashlib.shake_128(b"%d" % number).digest(_DATAGRAM_BYTES)
