"""The long history, which outlives the whole records: summaries, and whole records around each incident.

An incident is a violation, or the start of a hold that the daemon did not plan. Records wait in memory for
a few estimates, so that those before an incident can still be kept whole.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..loop.safety import AWAITING_MEASUREMENTS, Cause
from .records import Record, cause_of, frame
from .series import Series
from .summary import SPAN_S, PlanSummary

# So many estimates, with their plans, are kept whole on either side of the one in force at an incident.
_AROUND = 2
# With no estimates coming, a group ends after this many records.
_LONGEST_GROUP = 64
# Incidents draw on a token bucket, so that they cannot push out the day's summaries. Its size and its refill
# in a day are shares of the history's space. The file being written takes an eighth, and summaries the rest.
_BUCKET = 3 / 8
_DAILY_REFILL = 1 / 4
# A hold that flaps would empty it in a minute. So one whose cause came this recently leaves a reserve.
_REPEAT_WITHIN_S = 60.0
_RESERVE = 1 / 4
_DAY_S = 86_400
_PLANNED = (Cause.STARTING, Cause.STOPPING, Cause.HANDOVER, Cause.OBSERVING)


class _Entry(NamedTuple):
    record: Record
    data: bytes
    incident: bool = False


@dataclass
class _Group:
    """An estimate and the records up to the next. It is kept whole or summarised as one."""

    whole: bool
    entries: list[_Entry] = field(default_factory=list)


class HistoryWriter:
    """Is given every record in order, and writes to a series of at most `max_bytes`."""

    def __init__(self, series: Series, max_bytes: int) -> None:
        self._series = series
        self._max_bytes = max_bytes
        self._waiting: deque[_Group] = deque()
        self._summary: PlanSummary | None = None
        self._part: Path | None = None
        self._cause: str | None = Cause.STARTING
        self._last_held_at: dict[str | None, float] = {}
        self._still_whole = 0
        self._tokens = _BUCKET * max_bytes
        self._added_at = self._refilled_at = -math.inf

    def add(self, record: Record, data: bytes, part: Path | None) -> None:
        """data: the record as encoded. part: the file of whole records that it went to."""
        if record["type"] == "radar":
            return
        self._added_at = record["steady_s"]
        if record["type"] == "estimate" or not self._waiting or self._newest_is_full():
            self._begin_group(record["type"] == "estimate")
        entries = self._waiting[-1].entries
        if part is not None and part != self._part:
            self._part = part
            marker = {"type": "part", "time": record["time"], "file": part.name}
            entries.append(_Entry(marker, frame(marker)))
        violation = record.get("missed", False)
        incident = violation or self._begins_unplanned_hold(record)
        entries.append(_Entry(record, data, incident))
        if incident and self._has_room(0.0 if violation else self._reserve_for_hold()):
            self._still_whole = _AROUND
            for group in self._waiting:
                group.whole = True

    def flush(self, now: float) -> None:
        """Once estimates have stopped, nothing else would bring out the incident that this caused."""
        if now - self._added_at > SPAN_S:
            while self._waiting and self._waiting[0].whole:
                self._write(self._waiting.popleft())
        self._series.flush()

    def close(self) -> None:
        while self._waiting:
            self._write(self._waiting.popleft())
        self._end_summary()
        self._series.flush()
        self._series.end_file()

    def _newest_is_full(self) -> bool:
        return len(self._waiting[-1].entries) >= _LONGEST_GROUP

    def _begin_group(self, with_estimate: bool) -> None:
        self._waiting.append(_Group(whole=with_estimate and self._still_whole > 0))
        self._still_whole -= with_estimate
        if len(self._waiting) > _AROUND + 1:
            self._write(self._waiting.popleft())

    def _begins_unplanned_hold(self, record: Record) -> bool:
        if record["type"] != "plan":
            return False
        ends_a_handover = record["reason"] == str(AWAITING_MEASUREMENTS)
        before, self._cause = self._cause, Cause.HANDOVER if ends_a_handover else cause_of(record)
        return self._cause not in (None, before, *_PLANNED)

    def _reserve_for_hold(self) -> float:
        since_s = self._added_at - self._last_held_at.get(self._cause, -math.inf)
        self._last_held_at[self._cause] = self._added_at
        return _RESERVE if since_s < _REPEAT_WITHIN_S else 0.0

    def _has_room(self, reserve: float) -> bool:
        days, self._refilled_at = (self._added_at - self._refilled_at) / _DAY_S, self._added_at
        self._tokens = min(self._tokens + days * _DAILY_REFILL * self._max_bytes, _BUCKET * self._max_bytes)
        return self._tokens > reserve * self._max_bytes

    def _write(self, group: _Group) -> None:
        kinds = [entry.record["type"] for entry in group.entries]
        if group.whole and "estimate" in kinds:  # a plan cannot be checked without its estimate
            self._tokens -= self._write_whole(group.entries)
            return
        for kind, entry in zip(kinds, group.entries, strict=True):
            if kind not in ("estimate", "plan"):
                self._write_whole([entry])
            elif self._summary is not None and self._summary.takes(entry.record):
                self._summary.add(entry.record, entry.incident)
            else:
                self._end_summary()
                self._summary = PlanSummary(entry.record, entry.incident)

    def _write_whole(self, entries: list[_Entry]) -> int:
        """In one piece, so that an estimate and its plans share a file. Returns the bytes."""
        self._end_summary()
        data = b"".join(entry.data for entry in entries)
        self._series.write(data)
        for entry in entries:
            if entry.record["type"] in ("part", "config"):
                self._series.preamble[entry.record["type"]] = entry.data
        return len(data)

    def _end_summary(self) -> None:
        if self._summary is not None:
            self._series.write(frame(self._summary.record))
            self._summary = None
