"""Putting plans and holds on air. Each goes through the safety rule, and a covert plan only if admitted."""

from ...model import Plan
from ...protocol.clock import Clock
from ..reporting.monitor import Monitor
from .intake import Accepted
from .outbox import Outbox
from .planner import Planner
from .safety import Cause, Hold, Safety, Step


class PlanPublisher:
    """Sends through the `outbox`, and tells the planner and the monitor what went out."""

    def __init__(
        self, safety: Safety, outbox: Outbox, planner: Planner, monitor: Monitor, clock: Clock
    ) -> None:
        self._clock = clock
        self._safety = safety
        self._outbox = outbox
        self._planner = planner
        self._monitor = monitor

    def offer(self, plan: Plan, newest: Accepted, solve_ms: float, now: float) -> float | None:
        """Send the plan and return when it expires, or else send a hold that says why not."""
        if (expires_at := self._safety.admit(plan, now)) is not None:
            self._outbox.send_covert(self._safety.seq, newest.measurement, plan, expires_at)
            self._sent(plan, newest, solve_ms)
        elif required := self._safety.required_hold(now):
            self.hold_at_once(required)
        elif newest.too_fast:
            self.send_hold(Hold(Cause.MOVING, newest.too_fast), plan, newest, solve_ms)
        else:
            self.send_hold(Hold(Cause.INFEASIBLE, plan.reason), plan, newest, solve_ms)
        return expires_at

    def hold(self, hold: Hold, newest: Accepted | None) -> None:
        """A new hold leaves at once. One that goes on is planned again for each new estimate."""
        last = self._planner.last
        pattern = self._safety.latched
        if hold != self._outbox.hold:
            self.hold_at_once(hold)
        elif newest is None or pattern is None or self._safety.step is Step.MUTING:
            return
        elif last is None or not last.is_for(newest.estimate, pattern):
            self.send_hold(hold, self._planner.hold(newest.estimate, pattern, str(hold)), newest)

    def hold_at_once(self, hold: Hold) -> None:
        """It is urgent, so nothing is solved for it."""
        last = self._planner.last
        self._planner.served = None
        self.send_hold(hold, last and last.held(str(hold)))

    def send_hold(
        self, hold: Hold, plan: Plan | None, newest: Accepted | None = None, solve_ms: float | None = None
    ) -> None:
        self._safety.hold(self._clock.monotonic())
        csi_seq = self._outbox.fields.get("csi_seq") if newest is None else newest.measurement.seq
        self._outbox.send_hold(self._safety.seq, csi_seq, plan, hold)
        self._sent(plan, newest, solve_ms)

    def _sent(self, plan: Plan | None, newest: Accepted | None, solve_ms: float | None) -> None:
        if plan is not None:
            self._planner.sent(plan)
        self._monitor.published(self._outbox, plan, newest and newest.measurement, solve_ms)
