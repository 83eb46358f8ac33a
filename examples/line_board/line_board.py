"""A board driver as a package of its own (docs/boards.md), for an imaginary board that speaks in lines.

    host:   ADDRESS SEQ COMMAND*CRC
    board:  ADDRESS SEQ BOOTS ANSWER*CRC

ADDRESS is set by switches on the board, which ignores any other. SEQ pairs an answer with its request, and
BOOTS counts the board's resets. CRC is the CRC-32 of what stands before it, in hex.

    ID            answers with the atoms along x and z, the states and the serial number
    LOAD DIGITS   takes a pattern, one hex digit an atom, and changes nothing on air
    GO            puts that pattern on the atoms, and answers like SUM
    SUM           answers with the CRC-32 of the digits that are on the atoms
"""

import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from isaccd.drivers.plugin import Driver, Firmware, Identity, LayerSpec, LinkError, Port, integer, key

MAX_ATOMS = 64
MAX_STATES = 16
MAX_LINE_BYTES = 128
FRAMING_BYTES = 64  # of a request and its answer together, beside the command


def crc(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def digits(codes: np.ndarray) -> str:
    return "".join(f"{code:x}" for code in codes)


def line(*words: object) -> bytes:
    """The first line end closes whatever noise came before."""
    text = " ".join(map(str, words))
    return f"\n{text}*{crc(text)}\n".encode()


class Lines:
    """Finds the intact lines in a stream of bytes, however it is cut."""

    def __init__(self) -> None:
        self.rest = b""

    def feed(self, data: bytes) -> list[list[str]]:
        """The words of each."""
        *whole, rest = (self.rest + data).split(b"\n")
        self.rest = rest[:MAX_LINE_BYTES]
        parts = (each.decode("latin-1").partition("*") for each in whole)
        return [text.split() for text, _, check in parts if check == crc(text)]


class LineBoard(Driver):
    @dataclass(frozen=True)
    class Options:
        """In a config: options = { address = 3 }."""

        address: int = key(0, integer(0, 15))

    @classmethod
    def objection(cls, spec: LayerSpec) -> str:
        if spec.atom_count > MAX_ATOMS or spec.states > MAX_STATES:
            return f"a line board has at most {MAX_ATOMS} atoms of {MAX_STATES} states"
        return ""

    def __init__(self, spec: LayerSpec, port: Port) -> None:
        super().__init__(spec, port)
        self.lines = Lines()
        self.seq = secrets.randbits(16)  # so that no answer to an earlier process matches
        self.boots: str | None = None
        self.staged = ""
        self.latched: str | None = None

    def identify(self) -> Identity:
        self.boots = self.latched = None
        answer, _ = self.ask("ID")
        along_x, along_z, states, serial_number = map(int, answer)
        return Identity((along_x, along_z), states, serial_number)

    def stage(self, codes: np.ndarray) -> Iterator[None]:
        self.staged = digits(codes)
        self.ask(f"LOAD {self.staged}")
        yield

    def latch(self) -> float:
        self.latched = self.staged
        return self.verify("GO")

    def poll(self, urgent: Callable[[], bool]) -> float:
        return self.verify("SUM")

    def verify(self, command: str) -> float:
        answer, sent_at = self.ask(command)
        if self.latched is not None and answer != [crc(self.latched)]:
            raise LinkError("has another pattern than the one latched")
        return sent_at

    def ask(self, command: str) -> tuple[list[str], float]:
        """The answer, and when the very request that it answers was sent."""
        sent: dict[str, float] = {}
        for deadline in self.attempts(len(command) + FRAMING_BYTES):
            self.seq = (self.seq + 1) % 2**16
            sent[str(self.seq)] = time.monotonic()
            self.port.write(line(self.spec.options.address, self.seq, command))
            for _, seq, boots, *answer in self.answers(deadline):
                if seq not in sent:
                    continue
                self.heard(sent[seq])
                if self.boots not in (None, boots):
                    raise LinkError("rebooted and lost its pattern")
                self.boots = boots
                return answer, sent[seq]
        raise AssertionError("attempts end by raising")

    def answers(self, deadline: float) -> Iterator[list[str]]:
        late = False
        while not late:
            late = time.monotonic() >= deadline  # one more read, for what came while this process stood still
            yield from self.lines.feed(self.port.read(deadline))


class LineBoardTwin(Firmware):
    """The board's side, against which the contract tests run the driver."""

    def boot(self) -> bytes:
        self.boots += 1
        self.lines = Lines()
        self.loaded = self.on_atoms = "0" * self.spec.atom_count
        return b"line board ready\n"

    def overwrite(self, codes: np.ndarray) -> None:
        self.on_atoms = digits(codes)

    def receive(self, data: bytes) -> bytes:
        return b"".join(
            line(address, seq, self.boots, *self.obey(command))
            for address, seq, *command in self.lines.feed(data)
            if int(address) == self.spec.options.address
        )

    def obey(self, command: list[str]) -> list[object]:
        match command:
            case ["ID"]:
                return [*self.spec.atoms, self.spec.states, self.serial_number]
            case ["LOAD", pattern]:
                self.loaded = pattern
                return []
            case ["GO"]:
                self.on_atoms = self.loaded
                self.show(np.array([int(digit, 16) for digit in self.loaded], np.uint16))
        return [crc(self.on_atoms)]
