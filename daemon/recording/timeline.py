"""What a report shows of a recording, gathered in one pass."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from ...errors import InputError
from ...wording import counted, quantity
from .listeners import Listeners
from .radar_history import RadarHistory
from .reader import Item, Recording, Setting
from .records import Record

# The daemon's own hold follows the end of a lease within this time, and then gives the cause.
_LAPSE_AFTER_S = 0.05


@dataclass
class Span:
    """A stretch of the steady time axis, with its cause. time: the Unix time at which it began."""

    start: float
    end: float
    reason: str
    time: float

    @property
    def duration_s(self) -> float:
        return self.end - self.start

    @property
    def cause(self) -> str:
        return self.reason.partition(":")[0]

    @property
    def routine(self) -> bool:
        """Whether it is part of a change of pattern."""
        return self.cause in ("handover", "measuring")


class Timeline:
    """The curves, holds and events of a recording, on the `SteadyTime` axis from `start` to `end`.

    series: (quantity, index) to times and values, interleaved. A NaN breaks a curve at a hold.
    gaps: stretches of which nothing is known. They count neither as holds nor as service.
    events: each with its Unix time. first_time: that of `start`. offset_s: Unix time less the axis, at `end`.
    short_plans: how many embedded plans left a `min_rate` uncertified. A summary counts as one.
    shown: the last whole covert plan up to the Unix time `shown_until`, whose pattern and beams are drawn.
    """

    def __init__(self, recording: Recording, shown_until: float = math.inf) -> None:
        self.series: dict[tuple[str, int], array[float]] = defaultdict(lambda: array("d"))
        self.holds: list[Span] = []
        self.gaps: list[Span] = []
        self.events: list[tuple[float, str]] = []
        self.shown: Item | None = None
        self.setting: Setting | None = None
        self.start = math.inf
        self.end = -math.inf
        self.first_time = self.offset_s = 0.0
        self.covert_plans = self.short_plans = 0
        self.listeners = Listeners()
        self.radar = RadarHistory()
        self._shown_until = shown_until
        self._expires_at: float | None = None
        self._holding = False
        for item in recording:
            self._add(item)
        if self.start > self.end:
            raise InputError("\n".join([f"{recording.path}: has no plan to report on", *recording.damage]))

    @property
    def covert_share(self) -> float:
        """Of the recorded time."""
        held_s = sum(span.duration_s for span in self.holds)
        known_s = self.end - self.start - sum(gap.duration_s for gap in self.gaps)
        return max(0.0, 1 - held_s / known_s) if known_s > 0 else 0.0

    def _add(self, item: Item) -> None:
        record = item.record
        if record["type"] == "radar":  # it is written by another thread, and says nothing of the plans' times
            self.events += self.radar.add(record, item.at, self._shown_until)
            return
        self._add_setting(item)
        if record["type"] == "config":
            return
        if item.plans and self.start > self.end:
            self.start, self.end, self.first_time = item.at, item.at, record["time"]
        elif item.gap is not None and self.start <= self.end:
            self._interrupt(Span(self.end, item.at, item.gap.cause, item.gap.start))
        self._advance(item.at)
        self.offset_s = record["time"] - item.at
        if item.clock_step_s:
            way = "forward" if item.clock_step_s > 0 else "back"
            text = f"the wall clock was set {way} by {quantity(abs(item.clock_step_s), 's')}"
            self.events.append((record["time"], text))
        if record["type"] == "layer" and record["event"] in ("connected", "lost"):
            lost = record["event"] == "lost"
            detail = record["reason"] if lost else f"layer {record['layer']} connected: {record['identity']}"
            self.events.append((record["time"], detail))
        if item.plans:
            self._add_plan(item)
        if record["type"] in ("estimate", "summary"):
            self._add_post_hoc_check(record, item.at)
        if record["type"] == "summary":
            self._advance(item.at + record["span_s"])

    def _add_setting(self, item: Item) -> None:
        if item.setting is None or item.setting is self.setting:
            return
        if self.setting is not None:
            _, changes, others = self.setting.config.reloaded(item.setting.config)
            self.events.append(
                (item.record["time"], f"config: {'; '.join(changes + others) or 'calibration'}")
            )
        self.setting = item.setting

    def _add_post_hoc_check(self, record: Record, now: float) -> None:
        margins, rates = (record.get(name) or () for name in ("measured_dep_margin", "measured_rate"))
        self._add_points("measured_dep_margin", now, margins)
        self._add_points("measured_rate", now, rates)
        if record["type"] == "summary":
            subject = record["misses"] and f"at worst, {counted(record['misses'], 'plan')} on air"
        else:
            subject = record.get("missed") and f"by measurement {record['seq']}, the plan on air"
        if subject:
            figures = f"{min(margins, default=0):+.4f} and a lowest rate of {quantity(min(rates, default=0))}"
            self.events.append((record["time"], f"violation: {subject} had a DEP margin of {figures}"))

    def _add_points(self, name: str, now: float, values: Iterable[float | None]) -> None:
        for index, value in enumerate(values):
            if value is not None:
                self.series[name, index].extend((now, value))

    def _interrupt(self, gap: Span) -> None:
        self.gaps.append(gap)
        self._break_curves(gap.start)
        self._expires_at = None
        self._holding = False

    def _advance(self, now: float) -> None:
        if self.start > self.end:
            return
        if self._expires_at is not None and now > self._expires_at + _LAPSE_AFTER_S:
            self._begin_hold(self._expires_at, "lapsed: the lease ran out, and no later plan is recorded")
        self.end = max(self.end, now)
        if self._holding:
            self.holds[-1].end = max(self.holds[-1].end, now)

    def _add_plan(self, item: Item) -> None:
        record, now = item.record, item.at
        self.listeners.add(item)
        self._add_points("time_ms", now, (record["latency_ms"], record["solve_ms"]))
        if not record["covert"]:
            self._begin_hold(now, record["reason"])
            return
        self._expires_at = now + record["valid_for_s"]
        self._holding = False
        self.covert_plans += item.plans
        self._add_embedded(record["certificate"])
        for name in ("dep_margin", "rate", "sensing_sinr_db"):
            self._add_points(name, now, record["certificate"][name])
        self._add_points("detection_probability", now, self.radar.probabilities(record))
        if item.setting and item.estimate and record["time"] <= self._shown_until:
            self.shown = item

    def _add_embedded(self, certificate: Record) -> None:
        if self.setting is not None and self.setting.service.embedded:
            with suppress(InputError):  # a list of rates for other users, which `replay` reports
                needed = self.setting.service.min_rates(len(certificate["rate"]))
                self.short_plans += bool((needed > certificate["rate"]).any())

    def _begin_hold(self, now: float, reason: str) -> None:
        span = Span(now, now, reason, now + self.offset_s)
        if self._expires_at is not None:
            self._break_curves(now)
        if not self._holding or self.holds[-1].cause != span.cause:
            self.holds.append(span)
        self._expires_at = None
        self._holding = True

    def _break_curves(self, now: float) -> None:
        for values in self.series.values():
            values.extend((now, math.nan))
