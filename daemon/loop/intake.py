"""From the radio's queue to the one estimate that counts."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from ...calibration.sounding.monitor import ModelCheck, check_report
from ...drivers.radio.link import Inbox, Measurement, RadioLink
from ...errors import InputError
from ...model import Band, Estimate, Pattern
from ...protocol.clock import SleepWatch
from ..reporting.monitor import Monitor
from .measuring import Assessment, Measuring
from .setup import Setup

# After so long without a reading, what waits in the queue may be of any age.
_STALL_S = 0.2


@dataclass(frozen=True, eq=False)
class Accepted:
    """A radio's message with its channels as they are certified, within their full radii.

    model_check: for a per-atom estimate, how the effective channels that came with it compare with the model.
    assessment: for measured channels, all else that follows from them.
    """

    measurement: Measurement
    estimate: Estimate | Band
    model_check: ModelCheck | None = None
    assessment: Assessment | None = None

    @staticmethod
    def of(measurement: Measurement, setup: Setup, latched: Pattern | None) -> "Accepted":
        """From a per-atom estimate."""
        assert isinstance(measurement.estimate, Estimate)
        setup.service.min_rates(measurement.estimate.users)
        estimate = setup.config.widen(measurement.estimate, setup.stack)
        return Accepted(
            measurement, estimate, latched and check_report(measurement.fields, estimate, latched)
        )

    def under(self, setup: Setup, latched: Pattern | None) -> "Accepted":
        """The same after a reload that left the keys for its radii alone."""
        if self.assessment is None:
            return Accepted.of(self.measurement, setup, latched)
        setup.service.min_rates(self.estimate.users)
        return replace(self, assessment=self.assessment._replace(before=None, hindsight=None, missed=False))


class Intake:
    """Reads the link, drops a backlog after a stall, and gives the newest estimate its radii."""

    def __init__(self, link: RadioLink, monitor: Monitor) -> None:
        self.measuring = Measuring()
        self._link = link
        self._monitor = monitor
        self._read_at = math.inf
        self._sleep_watch = SleepWatch()

    def slept(self) -> bool:
        """Whether the host was suspended since the last call. If so, what waits in the queue is dropped."""
        if missed_s := self._sleep_watch.missed_s():
            self._monitor.stalled(missed_s, self._link.discard(), "the host slept or its clock jumped")
        return missed_s > 0

    def busy(self) -> None:
        """The loop is at work on a wide band, which is no stall."""
        self._read_at = time.monotonic()

    def read(
        self, setup: Setup, pattern: Pattern | None, current: Callable[[int | None], bool]
    ) -> tuple[Accepted | None, Inbox]:
        """The newest valid estimate, if any came, and all that was read. See `RadioLink.drain`."""
        if (gap_s := time.monotonic() - self._read_at) > _STALL_S:
            self._monitor.stalled(gap_s, self._link.discard(), "the loop stood still")
        self._read_at = time.monotonic()
        inbox = self._link.drain(setup.config.lease_s, current)
        self._monitor.inbox(inbox)
        try:
            return inbox.measurement and self._accepted(inbox.measurement, setup, pattern), inbox
        except InputError as error:
            self._monitor.rejected("invalid", str(error))
        except (ArithmeticError, ValueError) as error:
            self._monitor.rejected("unsolvable", repr(error))
        return None, inbox

    def _accepted(self, message: Measurement, setup: Setup, pattern: Pattern | None) -> Accepted:
        if isinstance(message.estimate, Estimate):
            return Accepted.of(message, setup, pattern)
        assert pattern is not None
        setup.service.min_rates(message.estimate.users)
        found = self.measuring.assess(
            message.estimate, message.pattern_id, message.measured_at, pattern, setup
        )
        return Accepted(message, found.band, assessment=found)
