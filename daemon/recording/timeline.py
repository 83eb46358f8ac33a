"""What a report shows of a recording, gathered in one pass."""

import math
from array import array
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

from ...errors import InputError
from .gaps import Gap
from .listeners import Listeners
from .radar_history import RadarHistory
from .reader import Item, Recording, Setting
from .records import Record

# The daemon's own hold follows the end of a lease within this time, and then gives the cause.
_LAPSE_AFTER_S = 0.05


@dataclass
class Span:
    """A time with no covert streams, for one cause."""

    start: float
    end: float
    reason: str

    @property
    def cause(self) -> str:
        return self.reason.partition(":")[0]

    @property
    def routine(self) -> bool:
        """Whether it is part of a change of pattern."""
        return self.cause in ("handover", "measuring")


class Timeline:
    """The curves, holds and events of a recording.

    series: (quantity, index) to times and values, interleaved. A NaN breaks a curve at a hold.
    gaps: times of which nothing is known. They count neither as holds nor as service.
    short_plans: how many embedded plans left a `min_rate` uncertified.
    shown: the last covert plan up to the time `at`, whose pattern and beams are drawn.
    """

    def __init__(self, recording: Recording, at: float = math.inf) -> None:
        self.series: dict[tuple[str, int], array[float]] = defaultdict(lambda: array("d"))
        self.holds: list[Span] = []
        self.events: list[tuple[float, str]] = []
        self.shown: Item | None = None
        self.setting: Setting | None = None
        self.start = math.inf
        self.end = -math.inf
        self.covert_plans = self.short_plans = 0
        self.listeners = Listeners()
        self.radar = RadarHistory()
        self._expires_at: float | None = None
        self._holding = False
        self._seen_at = -math.inf
        for item in recording:
            self._add(item, at)
        self.gaps = [gap for gap in recording.gaps if self.start <= gap.start and gap.end <= self._seen_at]
        if self.start <= self.end:
            self._advance(self._seen_at)
        if self.start > self.end:
            raise InputError("\n".join([f"{recording.path}: has no plan to report on", *recording.damage]))

    @property
    def covert_share(self) -> float:
        held_s = sum(span.end - span.start for span in self.holds)
        known_s = self.end - self.start - sum(gap.end - gap.start for gap in self.gaps)
        return max(0.0, 1 - held_s / known_s) if known_s > 0 else 0.0

    def _add(self, item: Item, at: float) -> None:
        record = item.record
        if record["type"] == "radar":  # it is written by another thread, and says nothing of the plans' times
            self.events += self.radar.add(record, at)
            return
        if item.gap is not None and self.start <= self.end:
            self._interrupt(item.gap)
        if item.setting is not None and item.setting is not self.setting:
            if self.setting is not None:
                _, changes, others = self.setting.config.reloaded(item.setting.config)
                self.events.append(
                    (record["time"], f"config: {'; '.join(changes + others) or 'calibration'}")
                )
            self.setting = item.setting
        if record["type"] == "layer" and record["event"] in ("connected", "lost"):
            lost = record["event"] == "lost"
            detail = record["reason"] if lost else f"layer {record['layer']} connected: {record['identity']}"
            self.events.append((record["time"], detail))
        elif record["type"] == "estimate":
            self._add_hindsight(record)
        elif record["type"] == "plan":
            self._add_plan(record)
            self.listeners.add(item)
            if record["covert"] and item.setting and item.estimate and record["time"] <= at:
                self.shown = item
        if record["type"] != "config":
            self._seen_at = max(self._seen_at, record["time"])

    def _add_hindsight(self, record: Record) -> None:
        if record["time"] <= self._seen_at:  # a new file repeats the last estimate
            return
        for name in ("measured_dep_margin", "measured_rate"):
            for index, value in enumerate(record.get(name) or ()):
                self.series[name, index].extend((record["time"], value))
        if record.get("missed"):
            margin = min(record["measured_dep_margin"], default=0)
            rate = min(record["measured_rate"], default=0)
            detail = f"the plan on air had a DEP margin of {margin:+.4f} and a lowest rate of {rate:.4g}"
            self.events.append((record["time"], f"miss: by measurement {record['seq']}, {detail}"))

    def _interrupt(self, gap: Gap) -> None:
        self._advance(gap.start)
        self._break_curves(gap.start)
        self._expires_at = None
        self._holding = False

    def _advance(self, now: float) -> None:
        if self._expires_at is not None and now > self._expires_at + _LAPSE_AFTER_S:
            self._begin_hold(self._expires_at, "lapsed: the lease ran out, and no later plan is recorded")
        self.end = max(self.end, now)
        if self._holding:
            self.holds[-1].end = max(self.holds[-1].end, now)

    def _add_plan(self, record: Record) -> None:
        now = record["time"]
        self.start = min(self.start, now)
        self._advance(now)
        if record["covert"]:
            self._expires_at = now + record["valid_for_s"]
            self._holding = False
            self.covert_plans += 1
            self._add_embedded(record["certificate"])
            for name in ("dep_margin", "rate", "sensing_sinr_db"):
                for index, value in enumerate(record["certificate"][name]):
                    self.series[name, index].extend((now, value))
            for index, value in enumerate(self.radar.probabilities(record)):
                self.series["detection_probability", index].extend((now, value))
        else:
            self._begin_hold(now, record["reason"])
        for index, name in enumerate(("latency_ms", "solve_ms")):
            if record[name] is not None:
                self.series["time_ms", index].extend((now, record[name]))

    def _add_embedded(self, certificate: Record) -> None:
        if self.setting is not None and self.setting.service.embedded:
            with suppress(InputError):  # a list of rates for other users, which `replay` reports
                needed = self.setting.service.min_rates(len(certificate["rate"]))
                self.short_plans += bool((needed > certificate["rate"]).any())

    def _begin_hold(self, now: float, reason: str) -> None:
        span = Span(now, now, reason)
        if self._expires_at is not None:
            self._break_curves(now)
        if not self._holding or self.holds[-1].cause != span.cause:
            self.holds.append(span)
        self._expires_at = None
        self._holding = True

    def _break_curves(self, now: float) -> None:
        for values in self.series.values():
            values.extend((now, math.nan))
