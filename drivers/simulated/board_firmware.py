"""What runs on a simulated board: the native protocol, or Open Source RIS firmware 1.1 with its quirks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...model import States
from ..layers import frames
from ..layers.frames import Kind, Result, SerialFrame
from ..layers.spec import LayerSpec


class Firmware(ABC):
    """A board's side of its protocol, which turns requests into replies.

    It calls `show(codes)` to set the elements. For the fault drills it may also call `step(name)` before it
    acts on a request: "hello", "stage", "latch" or "poll". With `wants_reset` it has the board reboot.
    """

    loses_commands_while_replying = False

    def __init__(self, spec: LayerSpec, show: Callable[[States], None], step: Callable[[str], None]) -> None:
        self.spec = spec
        self.show = show
        self.step = step
        self.serial_number = spec.serial_number or 0
        self.boots = 0
        self.wants_reset = False
        self.boot()

    @abstractmethod
    def boot(self) -> bytes:
        """Forget everything, and return the banner."""

    @abstractmethod
    def receive(self, data: bytes) -> bytes:
        """Take bytes from the host, cut anywhere, and return what the board sends back."""

    @abstractmethod
    def overwrite(self, codes: States) -> None:
        """Take note that something other than the host has set the elements."""


class NativeFirmware(Firmware):
    def boot(self) -> bytes:
        self.boots += 1
        self._deframer = frames.Deframer()
        self._buffer = bytearray(
            len(frames.pack(np.zeros(self.spec.atom_count, np.uint16), self.spec.states))
        )
        self._newest_seq: int | None = None
        self._sealed = self._latched = 0
        return b"isaccd simulated layer\r\n"

    def overwrite(self, codes: States) -> None:
        self._latched = 0

    def receive(self, data: bytes) -> bytes:
        return b"".join(self._answer(frame) for frame in self._deframer.feed(data))

    def _answer(self, frame: SerialFrame) -> bytes:
        spec = self.spec
        boot = self.boots & 0xFFFF
        if frame.kind == Kind.HELLO:
            self.step("hello")
            self._newest_seq = frame.seq
            self._sealed = 0
            fields = frames.VERSION, spec.layer, boot, *spec.atoms, spec.states, self.serial_number
            return frames.encode(SerialFrame(Kind.IDENTITY, frame.seq, frames.IDENTITY.pack(*fields)))
        if frame.kind & 0x80:  # a reply, which a line that echoes has brought back
            return b""
        result = Result.NOT_GREETED
        if self._newest_seq is not None:
            # A repeated or older request is ignored. The numbers wrap: newer is up to half a turn ahead.
            if not 0 < (frame.seq - self._newest_seq) & 0xFFFF < 0x8000:
                return b""
            self._newest_seq = frame.seq
            result = self._obey(frame.kind, frame.body)
        status = frames.STATUS.pack(result, spec.layer, boot, self._latched)
        return frames.encode(SerialFrame(Kind.STATUS, frame.seq, status))

    def _obey(self, kind: int, body: bytes) -> Result:
        if kind == Kind.POLL and not body:
            self.step("poll")
            return Result.OK
        if kind == Kind.STAGE and len(body) > frames.OFFSET.size:
            return self._stage(frames.OFFSET.unpack_from(body)[0], body[frames.OFFSET.size :])
        if kind == Kind.SEAL and len(body) == frames.SEAL.size:
            salt, digest = frames.SEAL.unpack(body)
            self._sealed = digest if digest == frames.digest(salt, bytes(self._buffer)) else 0
            return Result.OK if self._sealed else Result.WRONG_DIGEST
        if kind == Kind.LATCH and len(body) == frames.DIGEST.size:
            return self._latch(frames.DIGEST.unpack(body)[0])
        return Result.BAD_REQUEST

    def _stage(self, offset: int, chunk: bytes) -> Result:
        if offset + len(chunk) > len(self._buffer):
            return Result.BAD_REQUEST
        self.step("stage")
        self._buffer[offset : offset + len(chunk)] = chunk
        self._sealed = 0
        return Result.OK

    def _latch(self, digest: int) -> Result:
        if not digest or digest != self._sealed:
            return Result.WRONG_DIGEST
        if digest != self._latched:
            self.step("latch")
            self._latched = digest
            self.show(frames.unpack(bytes(self._buffer), self.spec.atom_count, self.spec.states))
        return Result.OK


class OpenSourceRisFirmware(Firmware):
    loses_commands_while_replying = True

    def boot(self) -> bytes:
        self._line = b""
        self._pattern = 0
        self.wants_reset = False
        return (
            b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.: %3d\n"
            b"Row count: 16\nColumn count: 16\n\n#READY!\n" % self.serial_number
        )

    def overwrite(self, codes: States) -> None:
        self._pattern = int("".join(map(str, codes)), 2)

    def receive(self, data: bytes) -> bytes:
        *lines, rest = (self._line + data).split(b"\n")
        self._line = rest[-128:]
        for line in lines:
            # A CR or a space drops what came before it.
            if reply := self._answer(re.split(rb"[\r ]", line)[-1]):
                self._line = b""
                return reply
        return b""

    def _answer(self, command: bytes) -> bytes:
        if re.fullmatch(rb"!0x[0-9A-Fa-f]{64}", command):
            self.step("latch")
            self._pattern = int(command[3:], 16)
            self.show(np.array([int(bit) for bit in f"{self._pattern:0256b}"], np.uint16))
            return b"#OK\n"
        if command == b"?Pattern":
            self.step("poll")
            return b"#0X%064X\n" % self._pattern
        if command == b"?SerialNo":
            self.step("hello")
            return b"#SerNo: %3d\n" % self.serial_number
        self.wants_reset |= command == b"!Reset"
        return b"#09.14 V\n" if command == b"?Vext" else b""


TWINS: dict[str, type[Firmware]] = {
    "native": NativeFirmware,
    "open-source-ris": OpenSourceRisFirmware,
    "simulated": NativeFirmware,
}
