"""What the layers report. Layers count from 1, and times are on the monotonic clock."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Connected:
    """The expected board answers. Its pattern is unknown until one is staged and latched."""

    layer: int
    identity: str


@dataclass(frozen=True)
class Staged:
    """The board has the pattern that the caller numbered with this ticket, and can latch it."""

    layer: int
    ticket: int


@dataclass(frozen=True)
class Confirmed:
    """The ticket's pattern was on the board at some moment between `at` and `done`."""

    layer: int
    ticket: int
    at: float
    done: float


@dataclass(frozen=True)
class Lost:
    """The layer's pattern is unknown. It ignores stage and latch until it is connected again."""

    layer: int
    reason: str


LayerEvent = Connected | Staged | Confirmed | Lost


@dataclass(frozen=True)
class LinkStatus:
    """One link as the status screen shows it. `state` is idle, connecting, connected or lost."""

    layer: int
    driver: str
    port: str
    state: str
    identity: str
    round_trip_ms: float | None
    retries: int
    losses: int
    last_fault: str
