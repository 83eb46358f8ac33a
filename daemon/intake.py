"""From the radio's queue to the one estimate that counts."""

import math
import time
from dataclasses import dataclass

from ..calibration.monitor import ModelCheck, check_report
from ..drivers.clock import SleepWatch
from ..drivers.radio.link import Inbox, Measurement, RadioLink
from ..errors import InputError
from ..model import Estimate, Pattern
from .reporting.monitor import Monitor
from .setup import Setup

_STALL_S = 0.2


@dataclass(frozen=True, eq=False)
class Accepted:
    """A measurement with its estimate as it is certified, the radii widened.

    report: how the effective channels that the radio measured compare with the model, if it sent any.
    """

    measurement: Measurement
    estimate: Estimate
    report: ModelCheck | None

    @staticmethod
    def of(measurement: Measurement, setup: Setup, latched: Pattern | None) -> "Accepted":
        setup.service.min_rates(measurement.estimate.users)
        estimate = setup.config.widen(measurement.estimate, setup.stack)
        return Accepted(
            measurement, estimate, latched and check_report(measurement.fields, estimate, latched)
        )


class Intake:
    def __init__(self, link: RadioLink, monitor: Monitor) -> None:
        self._link = link
        self._monitor = monitor
        self._read_at = math.inf
        self._sleep_watch = SleepWatch()

    def slept(self) -> bool:
        """Whether the host was suspended since the last call. If so, what waits in the queue is dropped."""
        if missed_s := self._sleep_watch.missed_s():
            self._monitor.stalled(missed_s, self._link.discard(), "the host slept or its clock jumped")
        return missed_s > 0

    def read(self, setup: Setup, latched: Pattern | None) -> tuple[Accepted | None, Inbox]:
        """The newest valid estimate, if any came, and all that was read."""
        if (gap_s := time.monotonic() - self._read_at) > _STALL_S:
            self._monitor.stalled(gap_s, self._link.discard(), "the loop stood still")
        self._read_at = time.monotonic()
        inbox = self._link.drain(setup.config.lease_s)
        self._monitor.inbox(inbox)
        try:
            return inbox.measurement and Accepted.of(inbox.measurement, setup, latched), inbox
        except InputError as error:
            self._monitor.rejected("invalid", str(error))
            return None, inbox
