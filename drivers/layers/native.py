"""The host's side of the native protocol."""

import secrets
import time
from collections.abc import Callable, Iterator

from ...model import States
from . import frames
from .driver import Driver
from .frames import Kind, Result, SerialFrame
from .identity import Identity
from .port import LinkError, Port
from .spec import LayerSpec

# On the wire: what a frame adds to its body, and the longest reply.
_FRAMING_BYTES = 8
_REPLY_BYTES = _FRAMING_BYTES + frames.IDENTITY.size


def _never() -> bool:
    return False


class NativeDriver(Driver):
    has_bootloader = True

    def __init__(self, spec: LayerSpec, port: Port) -> None:
        super().__init__(spec, port)
        self._identity = Identity((0, 0), 0, 0)
        self._deframer = frames.Deframer()
        # Random, so that an answer meant for our predecessor does not match.
        self._seq = secrets.randbits(16)
        self._salt = secrets.randbits(32)
        self._staged = 0
        self._latched: int | None = None

    def identify(self) -> Identity:
        self._staged = 0
        self._latched = None
        body, _ = self._exchange(Kind.HELLO, b"")
        if body[:1] != bytes([frames.VERSION]) or len(body) != frames.IDENTITY.size:
            version = body[0] if body else "unknown"
            raise LinkError(f"speaks protocol version {version}, but isaccd speaks {frames.VERSION}")
        _, layer, boot, atoms_x, atoms_z, states, serial_number = frames.IDENTITY.unpack(body)
        self._identity = Identity((atoms_x, atoms_z), states, serial_number, layer, boot)
        return self._identity

    def stage(self, codes: States) -> Iterator[None]:
        packed = frames.pack(codes, self._identity.states)
        self._staged = 0
        while not self._staged:  # 0 is what a board reports before its first latch
            self._salt = (self._salt + 1) & 0xFFFFFFFF
            self._staged = frames.digest(self._salt, packed)
        for offset in range(0, len(packed), frames.CHUNK_BYTES):
            chunk = packed[offset : offset + frames.CHUNK_BYTES]
            self._command(Kind.STAGE, frames.OFFSET.pack(offset) + chunk)
            yield
        self._command(Kind.SEAL, frames.SEAL.pack(self._salt, self._staged))

    def latch(self) -> float:
        self._latched = self._staged
        return self._command(Kind.LATCH, frames.DIGEST.pack(self._staged))

    def poll(self, urgent: Callable[[], bool]) -> float | None:
        try:
            return self._command(Kind.POLL, b"", urgent)
        except _Overtaken:
            return None

    def _command(self, kind: Kind, body: bytes, urgent: Callable[[], bool] = _never) -> float:
        """Check the status that answers it, and return when it was sent."""
        reply, sent_at = self._exchange(kind, body, urgent)
        if len(reply) != frames.STATUS.size:
            raise LinkError(f"answered {kind.name} with a status of {len(reply)} bytes")
        result, layer, boot, latched = frames.STATUS.unpack(reply)
        if layer != self._identity.layer:
            raise LinkError(f"now answers as layer {layer}, so two cables may be swapped")
        if result == Result.NOT_GREETED or boot != self._identity.boot:
            raise LinkError(f"rebooted (boot {self._identity.boot}, now {boot}) and lost its pattern")
        if result == Result.WRONG_DIGEST:
            raise LinkError(f"refused {kind.name}: it has not staged the pattern that was sent")
        if result != Result.OK:
            raise LinkError(f"refused {kind.name} with result {result}")
        if self._latched not in (None, latched):
            raise LinkError("has another pattern than the one latched")
        return sent_at

    def _exchange(self, kind: Kind, body: bytes, urgent: Callable[[], bool] = _never) -> tuple[bytes, float]:
        """The reply's body, and when the very attempt that it answers was sent."""
        expected = Kind.IDENTITY if kind == Kind.HELLO else Kind.STATUS
        sent: dict[int, float] = {}
        for deadline in self.attempts(len(body) + _FRAMING_BYTES + _REPLY_BYTES):
            self._seq = (self._seq + 1) & 0xFFFF
            sent[self._seq] = time.monotonic()
            self.port.write(frames.encode(SerialFrame(kind, self._seq, body)))
            for reply in self._replies(deadline, urgent):
                if reply.kind == expected and reply.seq in sent:
                    self.heard(sent[reply.seq])
                    return reply.body, sent[reply.seq]
        raise AssertionError("attempts end by raising")

    def _replies(self, deadline: float, urgent: Callable[[], bool]) -> Iterator[SerialFrame]:
        late = False
        while not late:
            if urgent():
                raise _Overtaken
            # Decided before the read, so that what arrived during a stall of ours is still seen.
            late = time.monotonic() >= deadline
            yield from self._deframer.feed(self.port.read(deadline))


class _Overtaken(Exception):
    """A latch is waiting. The poll's answer will be passed over by its sequence number."""
