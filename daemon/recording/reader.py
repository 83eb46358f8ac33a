"""A recording as a stream of plans, each with the estimate and the config that it was made for."""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from ...calibration.file import Calibration
from ...errors import InputError
from ...model import Beams, Estimate, Pattern, Plan, Service, Stack, make_estimate
from ..config import Config, parse_config
from .records import RADII, Record, files_of, read_file


def moment(text: str) -> float:
    """Unix seconds for an ISO 8601 time. With no offset it is UTC, as in the logs."""
    try:
        parsed = datetime.fromisoformat(text.strip())
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 2026-03-01T14:05:00Z") from None
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def stamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording", type=Path, metavar="REC", help="the recorder's folder, or one file of it"
    )
    parser.add_argument("--since", type=moment, default=-math.inf, metavar="TIME", help="ISO 8601, UTC")
    parser.add_argument("--until", type=moment, default=math.inf, metavar="TIME", help="ISO 8601, UTC")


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
        estimate = make_estimate(**arrays, **radii, csi_error=self.config.uncertainty.csi_error)
        return self.config.widen(replace(estimate, reciprocal=record["reciprocal"]), self.stack)

    def plan(self, record: Record, estimate: Record) -> Plan:
        """A recorded covert plan, certified anew."""
        if self._pattern is None or self._pattern[0] != record["states"].tobytes():
            self._pattern = record["states"].tobytes(), self.stack.pattern(record["states"])
        u = record["u"].conj() if self.stack.geometry.convention == "physical" else record["u"]
        beams = Beams(record["w"], record["R0"], u)
        return Plan(self.estimate(estimate), self._pattern[1], beams, self.service)


@dataclass(frozen=True)
class Item:
    """`setting` and `estimate` are what was in force, or None where the recording has lost them."""

    record: Record
    setting: Setting | None
    estimate: Record | None


class Recording:
    """It can be read any number of times, in constant memory. `damage` lists what had to be left out."""

    def __init__(self, path: Path, since: float = -math.inf, until: float = math.inf) -> None:
        self.path = path
        self.damage: list[str] = []
        self._files, self._since, self._until = files_of(path), since, until
        self._setting: tuple[object, Setting] | None = None

    def __iter__(self) -> Iterator[Item]:
        self.damage = []
        for file in self._files:
            try:
                yield from self._items(file)
            except (KeyError, TypeError) as error:
                raise InputError(f"{file}: a record lacks a field or has a wrong one: {error}") from error

    def _items(self, file: Path) -> Iterator[Item]:
        setting = estimate = config_id = None
        for record in read_file(file, self.damage.append):
            if record["type"] == "config":
                setting, config_id = self._read_setting(record, file), record["id"]
            elif record["type"] == "estimate":
                estimate = record
            if not self._since <= record["time"] <= self._until:
                continue
            if record["type"] == "plan":
                own = estimate if estimate and estimate["id"] == record["estimate"] else None
                yield Item(record, setting if config_id == record["config"] else None, own)
            else:
                yield Item(record, setting, estimate)

    def _read_setting(self, record: Record, file: Path) -> Setting:
        content = record["toml"], record["calibration"]
        if self._setting is None or self._setting[0] != content:
            calibration = record["calibration"] and Calibration.from_bytes(record["calibration"])
            config = parse_config(record["toml"], f"the config in {file}")
            self._setting = content, Setting(replace(config, calibration=calibration))
        return self._setting[1]
