"""The `plan` line: at most about one a second, with the worst case since the line before."""

import math
from functools import partial
from typing import Any, NamedTuple

import structlog

from ...csi.post_hoc_check import PostHocCheck
from ...drivers.radio.fields import PROMISED_BOUNDS
from ...model import Plan
from ...model.certificate.detection import samples_to_detect
from ...model.certificate.headroom import error_headroom
from ..loop.mailbox import BackgroundJobs
from .exposure import Exposure

log = structlog.get_logger()

_INTERVAL_S = 1.0
_WARNING_INTERVAL_S = 60.0
# With more lines than this waiting, further plans are gathered into one.
_MOST_WAITING = 16
_LAST_LINE_S = 1.0
# In place of infinity, so that logs and messages stay finite.
_LONGEST_LISTENING_S = 1e9


class Entry(NamedTuple):
    """`sent` is false for a plan that was only observed."""

    plan: Plan
    seq: int | None
    csi_seq: int
    solve_ms: float
    sent: bool


class _Line(NamedTuple):
    worst: Entry
    margins: list[float]
    measured_margins: list[float] | None
    plans: int
    short_plans: int
    dep_cumulative: list[float]


def certificate_fields(plan: Plan, bandwidth_hz: float | None = None) -> dict[str, Any]:
    """The names that the log, the status and the metrics share. Some are too slow for the loop."""
    certificate, listening = plan.certificate, {}
    stronger = {name: getattr(plan, name) for name in PROMISED_BOUNDS if plan.covert}
    if bandwidth_hz is not None:
        seconds = samples_to_detect(certificate.excess_ratio, plan.service.covertness) / bandwidth_hz
        listening["listening_s"] = seconds.clip(max=_LONGEST_LISTENING_S).tolist() if plan.covert else []
    return {
        "dep_margin": certificate.dep_margin.tolist(),
        **listening,
        **stronger,
        "dep_exact": certificate.dep_exact.tolist(),
        "error_headroom": error_headroom(plan).tolist() if plan.covert else [],
        "sensing_sinr_db": certificate.sensing_sinr_db.tolist(),
        "rate": certificate.rate.tolist(),
    }


class PlanLog:
    """Each line describes one real plan: of those since the last line, the one with the least margin.

    Its `dep_margin` is the least that each warden had, which may come from different plans. So is its
    `measured_dep_margin`, which the measurements after those plans gave.

    exposure: of the wardens, which whoever publishes the plans keeps up to date.
    """

    def __init__(self, background: BackgroundJobs) -> None:
        self.exposure = Exposure()
        self._background = background
        self._logged_at = self._warned_at = -math.inf
        self._short_of_headroom = False
        self._worst: Entry | None = None
        self._margins: list[float] = []
        self._measured: list[float] | None = None
        self._count = self._short = 0

    def add(self, entry: Entry) -> None:
        margins = entry.plan.certificate.dep_margin.tolist()
        self._count += 1
        self._short += bool(entry.plan.shortfall)
        if self._worst is None or _urgency(entry) >= _urgency(self._worst):
            self._worst = entry
            if len(margins) != len(self._margins):
                self._margins = margins
        if len(margins) == len(self._margins):
            self._margins = list(map(min, margins, self._margins))

    def judged(self, post_hoc_check: PostHocCheck) -> None:
        margins = post_hoc_check.dep_margin.tolist()
        same = self._measured is not None and len(self._measured) == len(margins)
        self._measured = list(map(min, margins, self._measured or ())) if same else margins

    def due(self, now: float) -> bool:
        return now - self._logged_at >= _INTERVAL_S

    def flush(self, now: float, headroom_warning: float, bandwidth_hz: float | None = None) -> None:
        """Have the line made and logged beside the loop."""
        if self._worst is None or self._background.waiting > _MOST_WAITING:
            return
        line = _Line(
            self._worst, self._margins, self._measured, self._count, self._short, self.exposure.dep(now)
        )
        self._short = 0
        self._logged_at, self._worst, self._margins, self._measured, self._count = now, None, [], None, 0
        self._background.submit(partial(self._log, line, now, headroom_warning, bandwidth_hz))

    def finish(self) -> None:
        """Wait, but not for long, until all lines are logged."""
        self._background.wait(_LAST_LINE_S)

    def _log(self, line: _Line, now: float, headroom_warning: float, bandwidth_hz: float | None) -> None:
        plan, seq, csi_seq, solve_ms, sent = line.worst
        measured = {} if line.measured_margins is None else {"measured_dep_margin": line.measured_margins}
        fields = {"dep_margin": [], **measured} | certificate_fields(plan, bandwidth_hz)
        fields["dep_margin"] = line.margins
        log.info(
            "plan",
            covert=plan.covert and sent,
            **({} if sent else {"feasible": plan.covert}),
            **fields,
            **({"dep_cumulative": line.dep_cumulative} if line.dep_cumulative else {}),
            solve_ms=solve_ms,
            plans=line.plans,
            **({"under_min_rate": line.short_plans} if line.short_plans else {}),
            seq=seq,
            csi_seq=csi_seq,
        )
        if headroom := fields["error_headroom"]:
            self._watch_headroom(headroom, headroom_warning, now)

    def _watch_headroom(self, headroom: list[float], limit: float, now: float) -> None:
        short = min(headroom) < limit
        if short and not self._short_of_headroom and now - self._warned_at >= _WARNING_INTERVAL_S:
            self._warned_at, self._short_of_headroom = now, True
            log.warning(
                "headroom",
                detail=f"warden {headroom.index(min(headroom)) + 1} could detect the streams if its channel "
                f"error were {min(headroom):.3f} times its radius, under headroom_warning = {limit:g}; "
                "widen the radii if they are not sure",
                error_headroom=headroom,
            )
        elif self._short_of_headroom and not short:
            self._short_of_headroom = False
            log.info("headroom_restored", error_headroom=headroom)


def _urgency(entry: Entry) -> tuple[bool, float]:
    """Embedded plans' margins differ only by rounding, so the latest of them is shown."""
    plan = entry.plan
    margin = min(plan.certificate.dep_margin.tolist(), default=1.0)
    return plan.covert, -margin if plan.covert and not plan.service.embedded else 0.0
