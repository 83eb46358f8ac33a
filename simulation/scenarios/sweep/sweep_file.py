"""Reading a sweep's file, and the runs that it asks for. docs/sweeps.md describes the keys."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ....daemon.printable import encodable
from ....errors import InputError
from ....protocol.text import naming
from ....protocol.toml_file import read_toml
from ....protocol.toml_keys import PATH, TEXT, Rule, integer, key, read_table, several, spell, suggestion
from ...sites.changes import Changes, check_name
from ...sites.lab import Files, Lab
from ..baselines import lab_for

VERSION = 1
# The columns of a run's row that a figure can show, with their labels.
RESULTS = {
    "uptime": "uptime",
    "false_share": "share of the air time under a false plan",
    "rate": "true rate of the weakest user on air (bit/s/Hz)",
    "throughput": "that rate times the uptime (bit/s/Hz)",
    "certified_rate": "certified rate of the weakest user (bit/s/Hz)",
    "dep": "lowest true DEP bound",
    "sensing_db": "sensing SINR of the weakest target (dB)",
}
_MAX_RUNS = 100_000
_TABLE = Rule("a section", lambda value: value if isinstance(value, dict) else None)
_SEED = "site.run.seed"


@dataclass(frozen=True)
class FigureKeys:
    x: str = key("rate", TEXT)
    y: str = key("sensing_db", TEXT)


@dataclass(frozen=True)
class _SweepKeys:
    version: int = key(VERSION, integer(VERSION, VERSION))
    site: Path | None = key(None, PATH)
    config: Path | None = key(None, PATH)
    methods: tuple[str, ...] | None = key(None, several(TEXT, "a list of names"))
    seeds: int = key(4, integer(1, _MAX_RUNS))
    set: Mapping[str, Any] | None = key(None, _TABLE)
    vary: Mapping[str, Any] | None = key(None, _TABLE)
    figure: tuple[Any, ...] = key((), Rule("sections headed [[figure]]", several(_TABLE, "").read))


@dataclass(frozen=True)
class Run:
    """One rehearsal. values: of the varied keys. digest: of all that decides its result."""

    files: Files
    method: str
    values: Changes
    seed: int
    digest: str


@dataclass(frozen=True)
class Sweep:
    """varied: the keys' names, in the file's order."""

    runs: list[Run]
    varied: list[str]
    figures: list[FigureKeys]


def read_sweep(path: Path) -> Sweep:
    """Every site and config that it leads to is checked, so an InputError comes before the first run."""
    source, folder = encodable(str(path)), path.absolute().parent
    keys = _read(_SweepKeys, read_toml(path, source), folder, f"{source}:")
    with naming(source):
        if keys.site is None:
            raise InputError("site is missing: expected the path of a site file, in quotes")
        fixed, varied = dict(_flattened(keys.set or {})), dict(_flattened(keys.vary or {}))
        _check_changes(fixed, varied)
        figures = _figures(keys, list(varied), folder)
        if (
            count := math.prod(map(len, varied.values())) * keys.seeds * len(keys.methods or "1")
        ) > _MAX_RUNS:
            raise InputError(f"it asks for {count} runs, over the limit of {_MAX_RUNS}")
    files = Files.read(keys.site, keys.config).changed(fixed)
    runs = []
    for combination in product(*varied.values()):
        values = dict(zip(varied, combination, strict=True))
        for method in dict.fromkeys(keys.methods or [None]):
            where = "".join(f", {name} = {spell(value)}" for name, value in values.items())
            with naming(f"{source}, with {method or 'the method of its config'}{where}"):
                lab = lab_for(files.changed(values), method)
                lab.config.method().check_loads()
            for seed in range(lab.seed, lab.seed + keys.seeds):
                seeded, name = files.changed({**values, _SEED: seed}), method or lab.config.control.method
                runs.append(Run(seeded, name, values, seed, _digest(seeded, name, lab)))
    return Sweep(runs, list(varied), figures)


def _read(section: Any, table: Mapping[str, Any], folder: Path, heading: str) -> Any:
    values, complaints = read_table(section, table, folder, {})
    if complaints:
        raise InputError("\n".join(f"{heading} {complaint}" for complaint in complaints))
    return section(**values)


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML nests a name with dots unless it is in quotes. Both mean the same here."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _check_changes(fixed: Changes, varied: Changes) -> None:
    for name in (*fixed, *varied):
        check_name(name)
    for name, values in varied.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"[vary] {name} = {spell(values)} is not allowed: expected a list of values")
        if len(set(map(spell, values))) < len(values):
            raise InputError(f"[vary] {name} lists a value twice")
        if name in fixed:
            raise InputError(f"{name} is in both [set] and [vary]: keep one")
        if name in (_SEED, "config.control.method"):
            raise InputError(f"[vary] {name}: use the key {'seeds' if name == _SEED else 'methods'} for that")


def _figures(keys: _SweepKeys, varied: list[str], folder: Path) -> list[FigureKeys]:
    """By default sensing against rate, and each of these and the uptime against the first varied key."""
    figures = [_read(FigureKeys, table, folder, f"[[figure]] {n}:") for n, table in enumerate(keys.figure, 1)]
    for n, figure in enumerate(figures, 1):
        for axis, known in (("x", [*RESULTS, *varied]), ("y", RESULTS)):
            if (name := getattr(figure, axis)) not in known:
                raise InputError(
                    f"[[figure]] {n}: {axis} = {spell(name)} is no column; {suggestion(name, known, {})}"
                )
    by_key = [FigureKeys(name, y) for name in varied[:1] for y in ("uptime", "rate", "sensing_db")]
    return figures or [FigureKeys(), *by_key]


def _digest(files: Files, method: str, lab: Lab) -> str:
    """A run is done again once a key has changed, or a file that a key names, or a plug-in's module."""
    content = json.dumps([files.site, files.config, files.changes, method], sort_keys=True, default=str)
    named = [
        lab.config.surface.calibration,
        lab.site.traced and lab.site.traced.file,
        lab.config.method().source_file,
    ]
    stamps = [f"{path.stat().st_size} {path.stat().st_mtime_ns}" for path in named if path]
    return hashlib.sha256(" ".join([content, *stamps]).encode()).hexdigest()[:32]
