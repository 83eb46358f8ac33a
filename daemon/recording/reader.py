"""A recording as a stream of plans, each with the estimate and the config that it was made for."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ...calibration.store.file import Calibration
from ...errors import InputError
from ...model import Band, Beams, Estimate, Pattern, Plan, Service, Stack, make_estimate
from ...wording import counted
from ..config import Config, parse_config
from ..loop.safety import Cause
from .gaps import Gap, GapFinder
from .records import BAND, HISTORY, PATTERN, RADII, Record, read_file
from .steady_time import SteadyTime


def stamp(seconds: float) -> str:
    """A Unix time in ISO 8601."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Setting:
    """A recorded config with its stack and service, which turns records back into the model's objects."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.stack: Stack = config.stack()
        self.service: Service = config.make_service()
        self._pattern: tuple[bytes, Pattern] | None = None

    def estimate(self, record: Record) -> Estimate:
        """A recorded estimate, with the radii that this config gives it."""
        arrays = {name: record[name] for name in ("h", "a", "A", "alpha")}
        radii = {name: record[name] for name in RADII if name in record["given"]}
        csi_error = self.config.uncertainty.csi_error
        estimate = make_estimate(**arrays, **radii, csi_error=csi_error, convention="paper")
        return self.config.widen(replace(estimate, reciprocal=record["reciprocal"]), self.stack)

    def band(self, record: Record, pattern: Pattern) -> Band:
        """A recorded measurement, within the balls that it had then."""
        arrays = {name: record["band"][name] for name in BAND}
        tx, rx = (np.eye(arrays[name].shape[-1], dtype=np.complex128) for name in ("h", "left"))
        return Band(tx=tx, rx=rx, pattern=pattern, **arrays)

    def plan(self, record: Record, estimate: Record) -> Plan:
        """A recorded covert plan, certified anew."""
        if self._pattern is None or self._pattern[0] != record["states"].tobytes():
            self._pattern = record["states"].tobytes(), self.stack.pattern(record["states"])
        beams = Beams(record["w"], record["R0"], record["u"], record.get("R"))
        pattern = self._pattern[1]
        channels = self.band(estimate, pattern) if "band" in estimate else self.estimate(estimate)
        return Plan(channels, pattern, beams, self.service)


@dataclass(frozen=True)
class Item:
    """A record. `setting` and `estimate` are what was in force, or None where the recording lacks them.

    at: its place on the `SteadyTime` axis. clock_step_s: a step of the wall clock just before it.
    gap: what is missing just before it.
    """

    record: Record
    setting: Setting | None
    estimate: Record | None
    at: float = 0.0
    clock_step_s: float = 0.0
    gap: Gap | None = None

    @property
    def plans(self) -> int:
        """How many plans or holds the record stands for."""
        return self.record["plans"] if self.record["type"] == "summary" else self.record["type"] == "plan"


@dataclass
class Summarised:
    """What is kept only as summaries, between two Unix times. incidents: its holds and violations."""

    start: float
    end: float
    plans: int = 0
    estimates: int = 0
    incidents: int = 0

    def __str__(self) -> str:
        text = (
            f"between {stamp(self.start)} and {stamp(self.end)}, {counted(self.plans, 'plan')} and "
            f"{counted(self.estimates, 'estimate')} are kept only as states and each second's worst figures, "
            "without channels, beams or radar reports"
        )
        if not self.incidents:
            return text
        return f"{text}; for {self.incidents} of the holds and violations, max_mb left no room for channels"


class Recording:
    """A folder or a file of records. It can be read any number of times, in constant memory.

    After a reading:
    damage: what had to be left out.
    gaps: the times for which records are missing, whatever the cause.
    summarised: what is no longer kept whole, if anything.
    open_end: the time of the last plan, unless that is the daemon's last hold or `until` came first.
    """

    def __init__(self, path: Path, since: float = -math.inf, until: float = math.inf) -> None:
        self.path = path
        self.damage: list[str] = []
        self.gaps: list[Gap] = []
        self.summarised: Summarised | None = None
        self.open_end: float | None = None
        self._whole = sorted(path.glob(PATTERN)) if path.is_dir() else [path]
        self._history = sorted(path.glob(f"{HISTORY}-*.rec"))
        if not (self._whole or self._history):
            raise InputError(f"{path}: has no recording files ({PATTERN})")
        self._since = since
        self._until = until
        self._setting: tuple[object, Setting] | None = None

    @property
    def warnings(self) -> list[str]:
        """All that a reading found missing, in words."""
        found = [str(self.summarised)] if self.summarised else []
        found += self.damage
        found += [f"a gap from {stamp(gap.start)} to {stamp(gap.end)}: {gap.cause}" for gap in self.gaps]
        if self.open_end is not None:
            found.append(
                f"nothing is known after {stamp(self.open_end)}: the daemon had not stopped by then. "
                "It went on in another file, still runs, was killed or could not write"
            )
        return found

    def __iter__(self) -> Iterator[Item]:
        self.damage, self.gaps = [], []
        self.summarised = self.open_end = None
        # A wall clock that was set back can leave the times asked for, and then enter them again.
        last_time, passed_over = None, 0
        for item in self._in_order():
            record, gap = item.record, self._note_gap(item.gap)
            if record["time"] > self._until:
                self.open_end = None
            if not self._since <= record["time"] <= self._until:
                passed_over += bool(last_time and item.plans)
                continue
            if record["type"] not in ("config", "radar"):
                if last_time and passed_over and not gap:
                    gap = self._note_gap(Gap(last_time, max(last_time, record["time"]), passed_over))
                last_time, passed_over = record["time"], 0
            if record["type"] == "summary":
                self._note_summary(record)
            if item.plans:
                self.open_end = None if record["reason"].startswith(Cause.STOPPING) else record["time"]
            yield item if gap is item.gap else replace(item, gap=gap)

    def _in_order(self) -> Iterator[Item]:
        """Each record once, with its place in time and the gap before it."""
        finder, axis = GapFinder(), SteadyTime()
        for record, setting, estimate in self._best_kept():
            if record["type"] in ("config", "radar"):
                yield Item(record, setting, estimate, axis.place(record))
            elif record["type"] != "part" and not (record["type"] == "estimate" and finder.repeats(record)):
                gap = finder.before(record)
                at = axis.advance(record, new_daemon=gap is not None and gap.lost is None)
                yield Item(record, setting, estimate, at, axis.step_s, gap)

    def _best_kept(self) -> Iterator[tuple[Record, Setting | None, Record | None]]:
        """The history, but in place of each `part` of it the file of whole records, where that is left."""
        unread, part, replaced = deque(self._whole), None, False
        for file in self._history:
            for found in self._with_context(file):
                record = found[0]
                if record["type"] == "part" and record["file"] != part:
                    part = record["file"]
                    whole = next((path for path in unread if path.name == part), None)
                    replaced = whole is not None and whole.exists()
                    while replaced and whole in unread:
                        yield from self._with_context(unread.popleft())
                elif not replaced:
                    yield found
        for file in unread:
            yield from self._with_context(file)

    def _with_context(self, file: Path) -> Iterator[tuple[Record, Setting | None, Record | None]]:
        """A file's records, each with the setting and the estimate in force."""
        if file != self.path and not file.exists():  # a running daemon has deleted it meanwhile
            return
        setting = estimate = config_id = None
        for record in read_file(file, self.damage.append):
            if record["type"] == "config":
                setting, config_id = self._read_setting(record, file), record["id"]
            elif record["type"] in ("estimate", "summary"):
                estimate = record if record["type"] == "estimate" else None
            if record["type"] == "plan":
                own = estimate if estimate and estimate["id"] == record["estimate"] else None
                yield record, setting if config_id == record["config"] else None, own
            else:
                yield record, setting, estimate

    def _note_summary(self, record: Record) -> None:
        total = self.summarised = self.summarised or Summarised(record["time"], record["time"])
        total.end = record["time"] + record["span_s"]
        total.plans += record["plans"]
        total.estimates += record["estimates"]
        total.incidents += record["incidents"]

    def _note_gap(self, gap: Gap | None) -> Gap | None:
        """The part of it that was asked for. The estimate that opens a new file may cut a gap in two."""
        if gap is None or gap.end < self._since or gap.start > self._until:
            return None
        gap = replace(gap, start=max(gap.start, self._since), end=min(gap.end, self._until))
        last = self.gaps[-1] if self.gaps else None
        if last is not None and last.end == gap.start and last.lost and gap.lost:
            self.gaps[-1] = Gap(last.start, gap.end, last.lost + gap.lost)
        else:
            self.gaps.append(gap)
        return gap

    def _read_setting(self, record: Record, file: Path) -> Setting:
        content = record["toml"], record["calibration"]
        if self._setting is None or self._setting[0] != content:
            calibration = Calibration.from_bytes(record["calibration"]) if record["calibration"] else None
            config = parse_config(record["toml"], f"the config in {file}")
            self._setting = content, Setting(replace(config, calibration=calibration))
        return self._setting[1]
