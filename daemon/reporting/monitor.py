"""What the loop reports: it is counted, logged at a bounded rate, and passed to the recorder."""

import math
from collections import Counter, deque
from typing import Any

import structlog

from ...calibration.sounding.monitor import ModelCheck
from ...csi.measured import Measured
from ...csi.post_hoc_check import PostHocCheck
from ...drivers.layers.bank import LayerBank
from ...drivers.layers.events import Connected, LayerEvent, Lost
from ...drivers.radio.link import Inbox, Measurement
from ...model import Plan
from ...optimizer.learning.follower import Decision
from ..config import Config
from ..config.advice import estimate_warnings
from ..loop.host import THIS_HOST, Host
from ..loop.measuring import Assessment
from ..loop.outbox import Outbox
from ..loop.safety import Cause, Hold
from ..recording.recorder import Recorder
from .exposure import Wardens
from .plan_log import Entry, PlanLog
from .shortfall_log import ShortfallLog

log = structlog.get_logger()

_CHANGING_PATTERN = (Cause.HANDOVER, Cause.MEASURING)
_ROUTINE = (Cause.STARTING, Cause.STOPPING, Cause.OPERATOR, Cause.OBSERVING, *_CHANGING_PATTERN)
# These holds' reasons have figures that always change, so a new reason gets no new log line.
_WITH_FIGURES = (Cause.INFEASIBLE, Cause.MOVING)
_REJECTION_INTERVAL_S = 5.0
_VIOLATION_INTERVAL_S = 0.2
_STATE_LINES_PER_S = 20
_WINDOW = 1000


class Monitor:
    """Has a method for each thing that happens in the loop.

    plan: the newest plan or hold that has arrays.
    hold, since: the state (None while covert streams are on) and when its cause began.
    solve_ms, latency_ms, arrivals: the last thousand of each.
    assessment: of the newest measurement. hindsight: the last post-hoc check of a plan.
    report: the last comparison of reported channels with the model.
    """

    def __init__(self, config: Config, recorder: Recorder | None, host: Host = THIS_HOST) -> None:
        self._clock = host.clock
        self._take(config)
        self.recorder = recorder
        self.counts: Counter[str] = Counter()
        self.rejections: Counter[str] = Counter()
        self.holds: Counter[str] = Counter()
        self.solve_ms: deque[float] = deque(maxlen=_WINDOW)
        self.latency_ms: deque[float] = deque(maxlen=_WINDOW)
        self.arrivals: deque[float] = deque(maxlen=_WINDOW)
        self.plan: Plan | None = None
        self.measurement: Measurement | None = None
        self.report: ModelCheck | None = None
        self.assessment: Assessment | None = None
        self.post_hoc_check: PostHocCheck | None = None
        self._pattern_id: int | None = None
        self._ignored_since: float | None = None
        self._violation_logged_at = -math.inf
        self.hold: Hold | None = Hold(Cause.STARTING, "")
        self.started_at = self.since = self._held_at = self._clock.monotonic()
        self._covert_s = 0.0
        self._plan_log = PlanLog(host.background("plan log"))
        self.exposure = self._plan_log.exposure
        self._shortfall_log = ShortfallLog()
        self._timed: Measurement | None = None
        self._unlogged_state: dict[str, Any] | None = None
        self._state_lines: deque[float] = deque([-math.inf], maxlen=_STATE_LINES_PER_S)
        self._unlogged_rejections: dict[str, tuple[int, str]] = {}
        self._rejection_logged_at: dict[str, float] = {}

    def covert_s(self, now: float) -> float:
        return self._covert_s + (now - self.since if self.hold is None else 0.0)

    @property
    def shortfall(self) -> str:
        """Whose `min_rate` the newest plan does not certify, with the likely cause."""
        shortfall = self.plan.shortfall if self.plan else ""
        cause = self.assessment.too_fast if self.assessment else ""
        return f"{shortfall}: {cause}" if shortfall and cause else shortfall

    def reconfigured(self, config: Config) -> None:
        self._take(config)
        self.report = None
        if self.recorder:
            self.recorder.config(config)

    def _take(self, config: Config) -> None:
        self._config, self.keys, self.bandwidth_hz = config, config.daemon, config.radio.bandwidth_hz
        self._advised: set[tuple[bool, int | None]] = set()

    def _advise(self, measurement: Measurement) -> None:
        estimate = measurement.estimate
        if isinstance(estimate, Measured):
            kind = estimate.rests_on_model, min(estimate.rows, 2)
        else:
            kind = measurement.fields.get("track_range_m") is not None, None
        if kind not in self._advised:
            self._advised.add(kind)
            for warning in estimate_warnings(self._config, *kind):
                log.warning("config_warning", detail=warning)

    def inbox(self, inbox: Inbox) -> None:
        self.counts["superseded"] += inbox.superseded
        self.counts["other_pattern"] += inbox.other_pattern
        if inbox.measurement:
            self._ignored_since = None
        elif inbox.other_pattern and self._pattern_id is not None:
            self._note_ignored(self._clock.monotonic())
        for rejection in inbox.rejections:
            self.rejected(rejection.cause, rejection.detail)
        for warning in inbox.warnings:
            log.warning("radio", detail=warning)

    def _note_ignored(self, now: float) -> None:
        """What a handover leaves behind is over within a lease. This warns once if it goes on."""
        if self._ignored_since is None:
            self._ignored_since = now
        elif now - self._ignored_since > self._config.lease_s:
            self._ignored_since = math.inf
            log.warning(
                "radio",
                detail="for a whole lease all measurements were ignored for their pattern_id, which must be "
                f"that of the newest plan, {self._pattern_id}; does the radio receive the plans?",
            )

    def rejected(self, cause: str, detail: str) -> None:
        self.rejections[cause] += 1
        count, _ = self._unlogged_rejections.get(cause, (0, ""))
        self._unlogged_rejections[cause] = count + 1, detail

    def stalled(self, gap_s: float, dropped: int, why: str) -> None:
        self.counts["stalls"] += 1
        detail = f"{why}, so the backlog was dropped"
        log.warning("stall", stalled_ms=gap_s * 1000, dropped=dropped, detail=detail)

    def estimate(self, measurement: Measurement, assessment: Assessment | None = None) -> None:
        self.counts["estimates"] += 1
        self.measurement, self.assessment = measurement, assessment
        self.arrivals.append(measurement.arrived_at)
        self._advise(measurement)
        if assessment is not None and assessment.post_hoc_check is not None:
            self.post_hoc_check = assessment.post_hoc_check
            self._plan_log.judged(assessment.post_hoc_check)
            if assessment.missed:
                self._violated(measurement, assessment.post_hoc_check)
        if self.recorder:
            self.recorder.estimate(measurement, assessment)

    def _violated(self, measurement: Measurement, post_hoc_check: PostHocCheck) -> None:
        self.counts["misses"] += 1
        if (now := self._clock.monotonic()) - self._violation_logged_at >= _VIOLATION_INTERVAL_S:
            self._violation_logged_at = now
            log.warning(
                "miss",
                detail=f"by measurement {measurement.seq}, {post_hoc_check.violation} "
                "under the plan then on air",
                measured_dep_margin=post_hoc_check.dep_margin.tolist(),
                measured_rate=post_hoc_check.rate.tolist(),
                total=self.counts["misses"],
            )

    def trial(self, decision: Decision) -> None:
        if decision.kept is not None:
            self.counts["trials"] += 1
            log.info("trial", kept=decision.kept, gain_db=decision.gain_db, settled=decision.settled)

    def layer(self, event: LayerEvent, bank: LayerBank) -> None:
        if isinstance(event, Lost):
            traffic = bank.recent_traffic(event.layer)
            detail = f"{event.reason}: covert streams held; reconnecting"
            log.error("layer_lost", layer=event.layer, detail=detail, traffic=traffic)
        elif isinstance(event, Connected):
            log.info("layer_connected", layer=event.layer, identity=event.identity)
        if self.recorder:
            self.recorder.layer(event)

    def handover(self, why: str, gain_db: float | None) -> None:
        self.counts["handovers"] += 1
        log.info("handover", why=why, **({} if gain_db is None else {"gain_db": gain_db}))

    def observed(self, plan: Plan, measurement: Measurement, solve_ms: float) -> None:
        self._solved(Entry(plan, None, measurement.seq, solve_ms, sent=False), measurement)

    def published(
        self, outbox: Outbox, plan: Plan | None, measurement: Measurement | None, solve_ms: float | None
    ) -> None:
        """`solve_ms` is None for a hold that no solve led to."""
        self.counts["plans"] += 1
        self.plan = plan
        if plan is None or outbox.hold is not None:
            self.exposure.hold(self._clock.monotonic())
        else:
            wardens = Wardens.of(plan, outbox.fields.get("pattern_id"))
            duty = self.measurement.duty if self.measurement else 1.0
            self.exposure.covert(
                wardens, self._clock.monotonic(), outbox.fields["valid_for_s"], self.bandwidth_hz, duty
            )
        latency_ms = None
        if plan is not None and measurement is not None and solve_ms is not None:
            entry = Entry(plan, outbox.fields["seq"], measurement.seq, solve_ms, sent=True)
            latency_ms = self._solved(entry, measurement)
        self.follow(outbox)
        if self.recorder:
            self.recorder.plan(outbox.fields, solve_ms, latency_ms)

    def follow(self, outbox: Outbox) -> None:
        """Note whether streams are on air, which can also change between two plans."""
        if (pattern_id := outbox.fields.get("pattern_id")) != self._pattern_id:
            self._pattern_id, self._ignored_since = pattern_id, None
        if outbox.fields:
            self._enter(outbox.why_off_air(self._clock.monotonic()), outbox.fields["seq"])

    def tick(self, now: float) -> None:
        self._log_state(now)
        if self.keys.log_level == "debug" or self._plan_log.due(now):
            self._plan_log.flush(now, self.keys.headroom_warning, self.bandwidth_hz)
        for cause in list(self._unlogged_rejections):
            if now - self._rejection_logged_at.get(cause, -math.inf) >= _REJECTION_INTERVAL_S:
                self._log_rejections(cause, now)

    def flush(self) -> None:
        """Log all that is still waiting for its turn."""
        now = self._clock.monotonic()
        self._plan_log.flush(now, self.keys.headroom_warning, self.bandwidth_hz)
        self._plan_log.finish()
        for cause in list(self._unlogged_rejections):
            self._log_rejections(cause, now)
        self._log_state(math.inf)

    def _solved(self, entry: Entry, measurement: Measurement) -> float | None:
        self.plan = entry.plan
        just_begun = self.assessment is not None and self.assessment.just_begun
        if entry.plan.covert and not just_begun:
            self._shortfall_log.note(self.shortfall, entry.plan.pattern, self._clock.monotonic())
        self._plan_log.add(entry)
        self.solve_ms.append(entry.solve_ms)
        if measurement is self._timed:  # solved again, for a new pattern or config
            return None
        self._timed = measurement
        self.latency_ms.append((self._clock.monotonic() - measurement.arrived_at) * 1000)
        return self.latency_ms[-1]

    def _enter(self, hold: Hold | None, seq: int) -> None:
        before, self.hold, now = self.hold, hold, self._clock.monotonic()
        if (before and before.cause) != (hold and hold.cause):
            if before is None:
                self._covert_s, self._held_at = self._covert_s + now - self.since, now
            if hold is not None:
                self.holds[str(hold.cause)] += 1
            self.since = now
            if before and hold and before.cause in _CHANGING_PATTERN and hold.cause in _CHANGING_PATTERN:
                return
        elif hold is None or hold == before or hold.cause in _WITH_FIGURES:
            return
        self._unlogged_state = {"state": "hold" if hold else "covert", "seq": seq}
        if hold is None:
            self._unlogged_state["held_ms"] = (now - self._held_at) * 1000
        else:
            self._unlogged_state |= {"cause": str(hold.cause), "reason": str(hold)}
        self._log_state(now)

    def _log_state(self, now: float) -> None:
        """A state that flaps must not flood the journal, but the one it ends in is always logged."""
        if self._unlogged_state is None:
            return
        if len(self._state_lines) == _STATE_LINES_PER_S and now - self._state_lines[0] < 1:
            return
        self._state_lines.append(now)
        routine = self.hold is None or self.hold.cause in _ROUTINE
        (log.info if routine else log.warning)("state", **self._unlogged_state)
        self._unlogged_state = None

    def _log_rejections(self, cause: str, now: float) -> None:
        count, detail = self._unlogged_rejections.pop(cause)
        self._rejection_logged_at[cause] = now
        log.warning("rejected", cause=cause, detail=detail, count=count, total=self.rejections[cause])
