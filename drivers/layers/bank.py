"""All layers of the stack, written in parallel."""

import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from ...model import InputError, States
from ..gate import Gate
from ..simulated.board import SimulatedBoard
from .events import LayerEvent, LinkStatus
from .link import LayerLink
from .port import Port
from .spec import LayerSpec

_CLOSE_S = 0.3  # how long closing waits for the threads, so that a hung driver cannot block the exit


class LayerBank:
    """One thread per layer, so no method waits for a board. `wake` is called after each new event.

    `simulated` has, by layer, the boards made for specs whose driver is "simulated".
    """

    def __init__(
        self, specs: Sequence[LayerSpec], wake: Callable[[], None], gate: Gate | None = None
    ) -> None:
        self._wake = wake
        self._events: deque[LayerEvent] = deque()
        self.simulated = {spec.layer: SimulatedBoard(spec) for spec in specs if spec.driver == "simulated"}
        self._links: dict[int, LayerLink] = {}
        self._closed = False
        for spec in specs:
            board = self.simulated.get(spec.layer)
            port = Port(board.port if board else spec.port, spec.baud, gate, spec.dtr, spec.rts)
            self._links[spec.layer] = LayerLink(spec, port, self._report)

    def connect(self, layer: int) -> None:
        """Permit opening this layer's port, which can reset its board, until the layer is Connected."""
        self._links[layer].connect()

    def stage(self, ticket: int, codes: States) -> None:
        """Prepare codes (L, M) on every connected layer. Nothing changes on air."""
        rows = list(zip(self._links.values(), np.array(codes, dtype=np.uint16), strict=True))
        for link, row in rows:
            if row.shape != (link.spec.atom_count,) or row.max() >= link.spec.states:
                raise InputError(
                    f"layer {link.spec.layer} takes {link.spec.atom_count} codes below {link.spec.states}"
                )
        for link, row in rows:
            link.order(ticket, row)

    def latch(self, ticket: int) -> None:
        """Put the pattern staged last on the atoms. A layer that staged another ticket is Lost."""
        for link in self._links.values():
            link.order(ticket, None)

    def events(self) -> list[LayerEvent]:
        """What has happened since the last call, in order."""
        return [self._events.popleft() for _ in range(len(self._events))]

    def links(self) -> list[LinkStatus]:
        return [link.status() for link in self._links.values()]

    def recent_traffic(self, layer: int) -> list[str]:
        return self._links[layer].port.traffic()

    def close(self) -> None:
        """Release the ports and leave the patterns as they are."""
        if self._closed:
            return
        self._closed = True
        deadline = time.monotonic() + _CLOSE_S
        for link in self._links.values():
            link.port.interrupt()
        for link in self._links.values():
            link.join(deadline)
        for board in self.simulated.values():
            board.close()

    def _report(self, event: LayerEvent) -> None:
        self._events.append(event)
        self._wake()
