"""The steady signs of life: the `summary` line, the model's residual, and systemd's status line."""

from collections.abc import Callable
from typing import Any

import structlog

from ..reporting.monitor import Monitor
from .notify import Notifier

log = structlog.get_logger()

_STATUS_INTERVAL_S = 2.0
_CHANGE_INTERVAL_S = 0.1  # for the status line, once the state has changed
_RESIDUAL_INTERVAL_S = 10.0
_SUMMARY_FIELDS = ("state", "cause", "estimate_rate_hz", "latency_ms_median", "latency_ms_p99", "search_stop")
_COUNTERS = ("estimates", "superseded", "plans", "handovers")


class Heartbeat:
    """The loop calls `tick` at each step, and whatever is due is sent."""

    def __init__(self, monitor: Monitor, snapshot: Callable[[], dict[str, Any]], notifier: Notifier) -> None:
        self._monitor = monitor
        self._snapshot = snapshot
        self._notifier = notifier
        self._previous = snapshot()
        self._summarised_at = monitor.started_at
        self._shown_at = self._shown_since = self._residual_at = 0.0
        self._logged_check = monitor.report

    def tick(self, now: float) -> None:
        monitor = self._monitor
        if now - self._summarised_at >= monitor.keys.summary_interval_s:
            self._summarised_at = now
            self.summarise()
        if now - self._shown_at >= (
            _CHANGE_INTERVAL_S if monitor.since != self._shown_since else _STATUS_INTERVAL_S
        ):
            self._shown_at = now
            self._shown_since = monitor.since
            self._notifier.status(self._status_line())
        check = monitor.report
        if check and check is not self._logged_check and now - self._residual_at >= _RESIDUAL_INTERVAL_S:
            self._logged_check = check
            self._residual_at = now
            log.info("model_residual", model_residual=check.residual, model_residual_limit=check.allowed)

    def summarise(self) -> None:
        """Counts are those since the last summary."""
        before = self._previous
        now = self._snapshot()
        self._previous = now
        span_s = now["uptime_s"] - before["uptime_s"]
        log.info(
            "summary",
            span_s=span_s,
            covert_share=(now["covert_s"] - before["covert_s"]) / span_s,
            **{name: now[name] for name in _SUMMARY_FIELDS if now[name]},
            **{name: now[name] - before[name] for name in _COUNTERS},
            **{name: _growth(before[name], now[name]) for name in ("holds", "rejected")},
        )

    def _status_line(self) -> str:
        hold = self._monitor.hold
        plan = self._monitor.plan
        if hold or plan is None:
            return f"hold: {hold}"
        margins = ", ".join(f"{margin:.4f}" for margin in plan.certificate.dep_margin)
        line = f"covert: DEP margin [{margins}], sensing SINR {plan.certificate.worst_sinr_db:.1f} dB"
        return f"{line}; {plan.shortfall}" if plan.shortfall else line


def _growth(before: dict[str, int], now: dict[str, int]) -> dict[str, int]:
    return {name: count - before.get(name, 0) for name, count in now.items() if count != before.get(name, 0)}
