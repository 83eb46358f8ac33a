"""A `LayerBank` wired to simulated boards, with every step waiting for its event."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..layers.bank import LayerBank
from ..layers.events import Confirmed, Connected, LayerEvent, Lost, Staged
from ..layers.spec import LayerSpec
from ..simulated.board import SimulatedBoard
from ..simulated.board_firmware import Firmware

T = TypeVar("T")
Codes = NDArray[Any]

# With these, a loaded machine does not pass for a silent board.
PATIENT = {"poll_ms": 10, "link_timeout_ms": 10_000, "boot_wait_s": 30}
_GIVE_UP_S = 20.0  # only a failing test waits this long
_LOOK_INTERVAL_S = 0.002


class Rig:
    """The real driver on one end of each pseudo-terminal, and a board that a test controls on the other.

    specs: what the host expects. board_specs: what the boards are, if that differs.
    """

    def __init__(
        self,
        specs: Sequence[LayerSpec],
        board_specs: Sequence[LayerSpec] | None = None,
        firmware: type[Firmware] | None = None,
    ) -> None:
        self.specs = specs
        actual = specs if board_specs is None else board_specs
        self.boards = [SimulatedBoard(spec, spec.port, firmware=firmware) for spec in actual]
        self.bank = LayerBank(specs, lambda: None)
        self._events: list[LayerEvent] = []
        self._forgotten = 0
        self._rng = np.random.default_rng(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bank.close()
        for board in self.boards:
            board.close()

    @property
    def board(self) -> SimulatedBoard:
        return self.boards[0]

    def events(self, kind: type[T], **fields: Any) -> list[T]:
        """Those since the last `forget`."""
        self._events += self.bank.events()
        recent = (event for event in self._events[self._forgotten :] if isinstance(event, kind))
        return [event for event in recent if fields.items() <= vars(event).items()]

    def forget(self) -> None:
        self.events(object)
        self._forgotten = len(self._events)

    def wait_for(self, condition: Callable[[], T], what: str) -> T:
        """The first true value of `condition()`."""
        deadline = time.monotonic() + _GIVE_UP_S
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise AssertionError(f"no {what} within {_GIVE_UP_S:g} s; the links are {self.bank.links()}")
            time.sleep(_LOOK_INTERVAL_S)
        return value

    def everywhere(self, kind: type[LayerEvent], **fields: Any) -> None:
        """Wait for this event from every layer."""
        self.wait_for(
            lambda: len({event.layer for event in self.events(kind, **fields)}) == len(self.specs),
            kind.__name__,
        )

    def lost(self) -> str:
        """Wait until a layer is lost, and return why."""
        return self.wait_for(lambda: self.events(Lost), "loss of a layer")[0].reason

    def connect(self) -> None:
        self.forget()
        for spec in self.specs:
            self.bank.connect(spec.layer)
        self.everywhere(Connected)

    def stage(self, ticket: int, codes: Codes | None = None) -> Codes:
        """Stage codes (L, M), or random ones, and return them."""
        if codes is None:
            codes = np.array([self._rng.integers(spec.states, size=spec.atom_count) for spec in self.specs])
        self.bank.stage(ticket, codes)
        self.everywhere(Staged, ticket=ticket)
        return codes

    def show(self, ticket: int, codes: Codes | None = None) -> Codes:
        """The same, and latch them."""
        codes = self.stage(ticket, codes)
        self.bank.latch(ticket)
        self.everywhere(Confirmed, ticket=ticket)
        return codes

    def polls(self, count: int = 3) -> None:
        """Wait for some more confirmations."""
        before = len(self.events(Confirmed))
        self.wait_for(lambda: len(self.events(Confirmed)) >= before + count, "further confirmations")

    def truth(self) -> Codes:
        """(L, M): what is on the atoms."""
        return np.array([board.codes for board in self.boards])

    def latches(self) -> int:
        """How often the host has set the atoms."""
        return sum(change.cause == "latch" for board in self.boards for change in board.history.copy())
