"""The sockets on a simulated clock: between the daemon, the radio and its receivers."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from ...drivers.radio.fields import EstimateFormat
from ...drivers.radio.inbox import Inbox, Measurement, Rejection
from ...drivers.radio.measurements import measured_from_fields
from ...drivers.radio.values import Fields
from ...errors import InputError
from ...protocol import VERSION
from ...sdr.client import RadioClient
from ...sdr.ofdm.links import Links
from ...sdr.ofdm.report_formats import Report
from ...sdr.ofdm.reports import ReportCollector, ReportSender
from ...sdr.rule import Follower
from ...sdr.settings import Settings
from .clock import SimulatedClock

# One way between the radio and the daemon.
LINK_S = 2e-4
# From a frame's end to a receiver's report of it at the radio.
_REPORT_S = 5e-3
# ZeroMQ waits for whole milliseconds.
_SHORTEST_WAIT_S = 1e-3


class Wires(Links):
    """The radio's and the receivers' `Links`, and the daemon's `RadioLink`.

    also_wakes: whether the daemon has other news than the radio's.
    on_plan: each is called with every copy of a plan, once that has reached the radio.
    """

    def __init__(self, clock: SimulatedClock, format: EstimateFormat, also_wakes: Callable[[], bool]) -> None:
        self.clock = self._clock = clock
        self.format = format
        self.on_plan: list[Callable[[Fields], object]] = []
        self._also_wakes = also_wakes
        self._at_daemon: list[Fields] = []
        self._at_radio: list[Fields] = []
        self._reports: list[tuple[str, Report]] = []

    # The radio's and the receivers' ends

    def client(self, follower: Follower) -> RadioClient:
        return _Client(self._clock, follower, self._at_radio, self._at_daemon)

    def to_daemon(self, settings: Settings, follower: Follower) -> RadioClient:
        return self.client(follower)

    def from_receivers(self, settings: Settings, keys: Mapping[str, bytes]) -> ReportCollector:
        return _Collector(self._clock, self._reports)

    def to_radio(self, settings: Settings, name: str, key: bytes) -> ReportSender:
        return _Sender(self._clock, name, self._reports)

    # The daemon's end

    def wait(self, timeout_s: float, _wake_fd: int) -> bool:
        self._clock.wait(
            max(timeout_s, _SHORTEST_WAIT_S), lambda: bool(self._at_daemon) or self._also_wakes()
        )
        return False

    def drain(self, _max_age_s: float, current: Callable[[int | None], bool]) -> Inbox:
        self._clock.wait(0.0)
        messages = _taken(self._at_daemon)
        inbox = Inbox(acks=[each["seq"] for each in messages if each["type"] == "ack"], reads_lease=True)
        measurements = [each for each in messages if each["type"] == "measurement"]
        of_pattern = [fields for fields in measurements if current(fields["pattern_id"])]
        inbox.other_pattern = len(measurements) - len(of_pattern)
        for fields in of_pattern[-1:]:
            try:
                measured = measured_from_fields(fields, self.format)
            except InputError as error:
                inbox.rejections.append(Rejection("invalid", str(error)))
                continue
            times = fields["time"], self._clock.monotonic()
            inbox.measurement = Measurement(fields["seq"], measured, *times, fields, fields["pattern_id"])
        return inbox

    def discard(self) -> int:
        return len(_taken(self._at_daemon))

    def publish(self, fields: Fields) -> None:
        self._clock.call_in(LINK_S, partial(self._deliver, {"v": VERSION, **fields}))

    def _deliver(self, plan: Fields) -> None:
        self._at_radio.append(plan)
        for hook in self.on_plan:
            hook(plan)


class _Client(RadioClient):
    def __init__(
        self, clock: SimulatedClock, follower: Follower, plans: list[Fields], at_daemon: list[Fields]
    ) -> None:
        super().__init__(follower=follower, clock=clock)
        self._simulated, self._plans, self._at_daemon = clock, plans, at_daemon

    def receive(self, timeout_s: float) -> list[Fields]:
        self._simulated.wait(max(timeout_s, 0.0), lambda: bool(self._plans))
        return _taken(self._plans)

    def send(self, message: Fields | bytes) -> None:
        assert not isinstance(message, bytes)
        self._simulated.call_in(LINK_S, partial(self._at_daemon.append, message))

    def _open(self, csi: str, plans: str, keys: Path | None, queue: int) -> None:
        """Its sockets stay unconnected."""


class _Collector(ReportCollector):
    def __init__(self, clock: SimulatedClock, reports: list[tuple[str, Report]]) -> None:
        self._clock, self._reports = clock, reports

    def collect(self) -> tuple[list[tuple[str, Report]], list[str]]:
        self._clock.wait(0.0)
        return _taken(self._reports), []

    def close(self) -> None:
        """It has no socket."""


class _Sender(ReportSender):
    def __init__(self, clock: SimulatedClock, name: str, reports: list[tuple[str, Report]]) -> None:
        self._clock, self._name, self._reports = clock, name, reports

    def send(self, report: Report) -> None:
        self._clock.call_in(_REPORT_S, partial(self._reports.append, (self._name, report)))

    def close(self) -> None:
        """It has no socket."""


def _taken(queue: list) -> list:
    taken = queue[:]
    queue.clear()
    return taken
