"""A recording as a stream of plans, each with the estimate and the config that it was made for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ...calibration.store.file import Calibration
from ...model import Band, Beams, Estimate, Pattern, Plan, Service, Stack, make_estimate
from ..config import Config, parse_config
from ..loop.safety import Cause
from .gaps import Gap, GapFinder
from .records import BAND, RADII, Record, files_of, read_file


def stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Setting:
    """A config with its stack and service."""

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
    """`setting` and `estimate` are what was in force, or None where the recording has lost them.

    gap: what is missing just before this record.
    """

    record: Record
    setting: Setting | None
    estimate: Record | None
    gap: Gap | None = None


class Recording:
    """A folder or a file of records. It can be read any number of times, in constant memory.

    After a reading:
    damage: what had to be left out.
    gaps: the times for which records are missing, whatever the cause.
    open_end: the time of the last plan, unless that is the daemon's last hold or `until` came first.
    """

    def __init__(self, path: Path, since: float = -math.inf, until: float = math.inf) -> None:
        self.path = path
        self.damage: list[str] = []
        self.gaps: list[Gap] = []
        self.open_end: float | None = None
        self._files = files_of(path)
        self._since = since
        self._until = until
        self._setting: tuple[object, Setting] | None = None

    @property
    def warnings(self) -> list[str]:
        """All that a reading found missing, in words."""
        found = self.damage + [
            f"a gap from {stamp(gap.start)} to {stamp(gap.end)}: {gap.cause}" for gap in self.gaps
        ]
        if self.open_end is not None:
            found.append(
                f"nothing is known after {stamp(self.open_end)}: the daemon had not stopped by then. "
                "It went on in another file, still runs, was killed or could not write"
            )
        return found

    def __iter__(self) -> Iterator[Item]:
        self.damage = []
        self.gaps = []
        self.open_end = None
        finder = GapFinder()
        for file in self._files:
            yield from self._items(file, finder)

    def _items(self, file: Path, finder: GapFinder) -> Iterator[Item]:
        setting = estimate = config_id = None
        for record in read_file(file, self.damage.append):
            if record["type"] == "config":
                setting = self._read_setting(record, file)
                config_id = record["id"]
            elif record["type"] == "estimate":
                estimate = record
            gap = self._note_gap(finder.before(record))
            if record["time"] > self._until:
                self.open_end = None
            if not self._since <= record["time"] <= self._until:
                continue
            if record["type"] == "plan":
                stopped = str(record.get("reason")).startswith(Cause.STOPPING)
                self.open_end = None if stopped else record["time"]
                own = estimate if estimate and estimate["id"] == record["estimate"] else None
                yield Item(record, setting if config_id == record["config"] else None, own, gap)
            else:
                yield Item(record, setting, estimate, gap)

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
