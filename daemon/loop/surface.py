"""The loop's two ways with the stack: it latches patterns and puts plans on air, or it only observes."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ...drivers.layers.bank import LayerBank
from ...drivers.radio.link import Measurement
from ...model import Pattern, Plan, Stack
from ...protocol.clock import Clock
from ..reporting.monitor import Monitor
from .intake import Accepted
from .publisher import PlanPublisher
from .safety import Began, Cause, Connect, Hold, Latch, Safety, Stage


class Surface(ABC):
    """latches: whether a pattern that is wanted ever reaches the boards."""

    latches: ClassVar[bool]

    def __init__(self, safety: Safety, monitor: Monitor) -> None:
        self._safety = safety
        self._monitor = monitor

    @property
    @abstractmethod
    def pattern(self) -> Pattern | None:
        """The one that plans are made for."""

    @abstractmethod
    def is_current(self, pattern_id: int | None) -> bool:
        """Whether a measurement with this number is one of that pattern."""

    @abstractmethod
    def place(self, measurement: Measurement) -> Began:
        """When an estimate that `is_current` began, beside the latch of that pattern."""

    @abstractmethod
    def obstacle(self, now: float) -> Hold | None:
        """Why there is no use in solving for the newest estimate now."""

    @abstractmethod
    def read(self) -> None:
        """Tell the safety rule what the boards have reported."""

    @abstractmethod
    def drive(self, stack: Stack) -> None:
        """Do to the boards what the safety rule says."""

    @abstractmethod
    def deliver(self, plan: Plan, newest: Accepted, solve_ms: float, now: float) -> float | None:
        """Act on a solve's result. Returns until when its promises stand, or None if it makes none."""


class Latching(Surface):
    latches = True

    def __init__(
        self, safety: Safety, monitor: Monitor, bank: LayerBank, publisher: PlanPublisher, clock: Clock
    ) -> None:
        super().__init__(safety, monitor)
        self._clock = clock
        self._bank = bank
        self._publisher = publisher

    @property
    def pattern(self) -> Pattern | None:
        return self._safety.latched

    def is_current(self, pattern_id: int | None) -> bool:
        return pattern_id is not None and pattern_id == self._safety.pattern_id

    def place(self, measurement: Measurement) -> Began:
        if measurement.pattern_id is None:  # a channel for each atom holds under any pattern
            return Began.AFTER
        return self._safety.place(measurement.measured_at if measurement.timed else None)

    def obstacle(self, now: float) -> Hold | None:
        return self._safety.required_hold(now)

    def read(self) -> None:
        for event in self._bank.events():
            self._safety.layer_reported(event)
            self._monitor.layer(event, self._bank)

    def drive(self, stack: Stack) -> None:
        for action in self._safety.advance(self._clock.monotonic()):
            match action:
                case Connect(layer):
                    self._bank.connect(layer)
                case Stage(ticket, pattern):
                    assert pattern.states is not None
                    self._bank.stage(ticket, stack.board_codes(pattern.states))
                case Latch(ticket):
                    self._bank.latch(ticket)

    def deliver(self, plan: Plan, newest: Accepted, solve_ms: float, now: float) -> float | None:
        return self._publisher.offer(plan, newest, solve_ms, now)


class Observing(Surface):
    """A pattern that is wanted is taken as latched, and a measurement under any pattern as one of it."""

    latches = False

    def __init__(self, safety: Safety, monitor: Monitor) -> None:
        super().__init__(safety, monitor)
        safety.impose(Hold(Cause.OBSERVING, "observe_only is set: nothing is latched or sent"))

    @property
    def pattern(self) -> Pattern | None:
        return self._safety.wanted

    def is_current(self, pattern_id: int | None) -> bool:
        return self._safety.wanted is not None

    def place(self, measurement: Measurement) -> Began:
        return Began.AFTER

    def obstacle(self, now: float) -> Hold | None:
        return self._safety.estimate_hold(now)

    def read(self) -> None:
        """No port is open."""

    def drive(self, stack: Stack) -> None:
        """No port is open."""

    def deliver(self, plan: Plan, newest: Accepted, solve_ms: float, now: float) -> float | None:
        self._monitor.observed(plan, newest.measurement, solve_ms)
        return newest.measurement.measured_at + newest.validity_s if plan.covert else None
