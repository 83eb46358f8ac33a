"""Layers that never fail, on a simulated clock."""

from collections.abc import Callable, Sequence

import numpy as np

from ...drivers.layers.events import Confirmed, Connected, LayerEvent, Staged
from ...model import States
from .clock import SimulatedClock

_ROUND_TRIP_S = 3e-3
_POLL_S = 0.05


class SimulatedBank:
    """The boards as a `LayerBank` shows them. on_latch: is called when `codes` have changed."""

    def __init__(self, clock: SimulatedClock, shape: tuple[int, int], on_latch: Callable[[], None]) -> None:
        self.codes = self._staged = np.zeros(shape, np.uint16)
        self.unread: list[LayerEvent] = []
        self._clock = clock
        self._on_latch = on_latch
        self._layers = range(1, shape[0] + 1)
        self._ticket = 0
        clock.call_at(0.0, self._poll)

    def connect(self, layer: int) -> None:
        self._answer([Connected(layer, "rehearsed")])

    def stage(self, ticket: int, codes: States) -> None:
        self._staged = codes
        self._answer([Staged(layer, ticket) for layer in self._layers])

    def latch(self, ticket: int) -> None:
        self._clock.wait(0.0)  # whatever happened before the latch meets the pattern before it
        self.codes, self._ticket = self._staged, ticket
        with self._clock.aside():
            self._on_latch()
        self._confirm()

    def events(self) -> list[LayerEvent]:
        self._clock.wait(0.0)
        events, self.unread = self.unread, []
        return events

    def _poll(self) -> None:
        if self._ticket:
            self._confirm()
        self._clock.call_in(_POLL_S, self._poll)

    def _confirm(self) -> None:
        now = self._clock.monotonic()
        self._answer([Confirmed(layer, self._ticket, now, now + _ROUND_TRIP_S) for layer in self._layers])

    def _answer(self, events: Sequence[LayerEvent]) -> None:
        self._clock.call_in(_ROUND_TRIP_S, lambda: self.unread.extend(events))
