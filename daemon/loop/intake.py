"""From the radio's queue to the one estimate that counts."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ...calibration.sounding.monitor import ModelCheck
from ...csi.measured import Measured
from ...drivers.radio.link import Inbox, Measurement, RadioLink, Rejection
from ...errors import InputError
from ...model import Band, Estimate
from ...protocol.clock import Clock, SleepWatch, steady_s
from ...wording import quantity
from ..reporting.monitor import Monitor
from .measuring import Assessment
from .safety import Began, Hold

# After so long without a reading, what waits in the queue may be of any age.
_STALL_S = 0.2
# The loop's own work is the cause if it had the processor for this share of that time.
_OWN_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Accepted:
    """A radio's message with its channels as they are certified, within their full radii.

    objection: why the scheme allows it no covert plan.
    model_check: for a per-atom estimate, how the effective channels that came with it compare with the model.
    assessment: for measured channels, all else that follows from them. These three are taken from it:
    life_s: how long a plan is valid, if not for the whole lease.
    behind: the loop has fallen behind the measurements, so this one gets no plan.
    too_fast: what to say if it has no covert beams, where the channels' speed is the likely cause.
    """

    measurement: Measurement
    estimate: Estimate | Band
    objection: Hold | None
    model_check: ModelCheck | None = None
    assessment: Assessment | None = None
    validity_s: float = math.inf
    behind: bool = False
    too_fast: str = ""


class Intake:
    """Reads the link, drops a backlog after a stall, and rejects an estimate that cannot be given radii."""

    def __init__(self, link: RadioLink, monitor: Monitor, clock: Clock) -> None:
        self._clock = clock
        self._link = link
        self._monitor = monitor
        self._read_at = math.inf
        self._taken: tuple[Measurement, float] | None = None
        self._sleep_watch = SleepWatch(clock)
        self._suspended_s = steady_s() - time.monotonic()

    def slept(self) -> bool:
        """Whether the host was suspended since the last call. If so, what waits in the queue is dropped."""
        if missed_s := self._sleep_watch.missed_s():
            before_s, self._suspended_s = self._suspended_s, steady_s() - time.monotonic()
            why = f"the host slept or its clock jumped by {quantity(missed_s, 's')}"
            self._monitor.stalled(max(self._suspended_s - before_s, 0.0), self._link.discard(), why)
        return missed_s > 0

    def busy(self) -> None:
        """The loop is at work on a wide band, which is no stall."""
        self._read_at = self._clock.monotonic()

    def read(
        self,
        lease_s: float,
        current: Callable[[int | None], bool],
        place: Callable[[Measurement], Began],
        accept: Callable[[Measurement], Accepted],
    ) -> tuple[Accepted | None, Inbox]:
        """The newest valid estimate, if any came, and all that was read. See `RadioLink.drain`."""
        if (gap_s := self._clock.monotonic() - self._read_at) > _STALL_S:
            self._monitor.stalled(gap_s, self._link.discard(), self._why_stalled(gap_s))
        self._read_at = self._clock.monotonic()
        inbox = self._link.drain(lease_s, current)
        if inbox.measurement is not None:
            _drop_unless_after(place(inbox.measurement), inbox.measurement.seq, inbox)
        self._monitor.inbox(inbox)
        self._taken = inbox.measurement and (inbox.measurement, time.thread_time())
        try:
            return inbox.measurement and accept(inbox.measurement), inbox
        except InputError as error:
            self._monitor.rejected("invalid", str(error))
        except (ArithmeticError, ValueError) as error:
            self._monitor.rejected("unsolvable", repr(error))
        return None, inbox

    def _why_stalled(self, gap_s: float) -> str:
        """If the loop spent the time on the estimate that it last took, that was too large for this host."""
        if self._taken is None or (worked_s := time.thread_time() - self._taken[1]) < _OWN_SHARE * gap_s:
            return "the loop stood still"
        estimate = self._taken[0].estimate
        size = f"{estimate.users} users and {estimate.wardens} wardens"
        if isinstance(estimate, Measured):
            subbands, *_, rx_antennas, tx_antennas = estimate.sizes
            size = f"{subbands} subbands, {tx_antennas} + {rx_antennas} antennas, {size}"
        return f"one estimate of {size} is too large for this host: it took {1000 * worked_s:.0f} ms of work"


def _drop_unless_after(began: Began, seq: int, inbox: Inbox) -> None:
    """Another pattern's channels must reach neither a plan, nor the radii, nor the pattern's learner."""
    if began is Began.AFTER:
        return
    inbox.measurement = None
    if began is Began.UNSURE:
        inbox.other_pattern += 1
        return
    detail = (
        f"by its time, measurement {seq} began before the pattern that it names had settled. Copy pattern_id "
        "when the pilots begin, and not when sending; if the radio does, its clock lags by over "
        "clock_tolerance_ms"
    )
    inbox.rejections.append(Rejection("before_latch", detail))
