"""One direction of a simulated serial line: its speed, and what can go wrong on it."""

import random
from collections import deque
from typing import Literal

Noise = Literal["corrupt", "drop", "duplicate", "drip"]

# The pause after a byte on a line that drips.
_DRIP_S = 0.004


class Line:
    """Bytes on their way. With `noise`, the share `rate` of them is hit by it."""

    def __init__(self, byte_s: float, seed: int) -> None:
        self._byte_s = byte_s
        self._random = random.Random(seed)
        self._queue: deque[tuple[float, bytes]] = deque()
        self._free_at = 0.0
        self.noise: Noise | None = None
        self.rate = 0.0
        self.latency_s = 0.0

    @property
    def next_due(self) -> float:
        return self._queue[0][0] if self._queue else float("inf")

    def put(self, data: bytes, now: float) -> None:
        if not data:
            return
        dripping = self.noise == "drip"
        for piece in [bytes([byte]) for byte in data] if dripping else [self._damaged(data)]:
            gap_s = _DRIP_S if dripping and self._hit() else 0.0
            self._free_at = max(self._free_at, now) + len(piece) * self._byte_s + gap_s
            self._queue.append((self._free_at + self.latency_s, piece))

    def take(self, now: float) -> bytes | None:
        """The next bytes that have come out at the far end."""
        return self._queue.popleft()[1] if self.next_due <= now else None

    def clear(self) -> None:
        self._queue.clear()
        self._free_at = 0.0

    def _hit(self) -> bool:
        return self._random.random() < self.rate

    def _damaged(self, data: bytes) -> bytes:
        if self.noise == "corrupt":
            return bytes(byte ^ (1 << self._random.randrange(8)) if self._hit() else byte for byte in data)
        if self.noise == "drop":
            return bytes(byte for byte in data if not self._hit())
        if self.noise == "duplicate":
            # A bridge that repeats a USB packet doubles whole frames, and a glitch single bytes.
            if self._random.random() < 0.5:
                return data + data
            return b"".join(bytes([byte]) * (1 + self._hit()) for byte in data)
        return data
