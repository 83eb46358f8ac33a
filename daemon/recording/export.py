"""A recording as tidy tables and as stacked arrays, in constant memory. docs/recording.md lists them."""

import math
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from ...drivers.csv_file import csv_rows
from ...errors import InputError, RunError
from ...protocol.atomic import atomic_write, make_folder
from .reader import Recording, stamp
from .records import Record

VERSION = 1
Format = Literal["csv", "npz"]

# The columns that follow `time`, `unix_s` and `elapsed_s` in each table.
_PLAN = (
    "seq",
    "csi_seq",
    "covert",
    "reason",
    "scheme",
    "pattern_id",
    "valid_for_s",
    "solve_ms",
    "latency_ms",
)
_BOUNDS = ("dep_pooled", "dep_any_receiver")
_OF_WARDENS = ("dep", "dep_exact", "dep_margin", "sensing_sinr_db")
_ESTIMATE = ("seq", "age_s", "pattern_id", "life_s", "doubt", "missed")
_MEASURED = ("measured_dep_margin", "measured_rate")
_SUMMARY = ("span_s", "plans", "estimates", "misses", *(f"least_{name}" for name in _MEASURED))
_DETECTION = ("range_m", "speed_m_s", "sinr_db", "target", "track")
_TABLES = {
    "plans": (*_PLAN, *_BOUNDS, "summarised"),
    "users": ("seq", "covert", "user", "rate"),
    "wardens": ("seq", "covert", "warden", *_OF_WARDENS),
    "estimates": _ESTIMATE,
    "summaries": _SUMMARY,
    "layers": ("layer", "event", "detail"),
    "detections": _DETECTION,
    "gaps": ("until_unix_s", "cause"),
}
# What each type of record gives to the arrays. A measurement's channels as certified begin with `band_`.
_ARRAYS = {
    "plan": (
        "time",
        "elapsed_s",
        "seq",
        "csi_seq",
        "covert",
        "states",
        "w",
        "R0",
        "R",
        "u",
        "rate",
        *_OF_WARDENS,
    ),
    "estimate": (
        *("time", "elapsed_s", "seq", "pattern_id", "h", "a", "A", "alpha", "h_radius", "a_radius"),
        *("users", "user_noise", "echoes", "echo_noise", "wardens", "warden_noise"),
        *("band_h", "band_a", "band_h_radius", "band_a_radius", "band_echo_radius"),
    ),
}
# A recording tells when covert streams were on, and so does its export.
_OWNER_ONLY = 0o600


def export_recording(
    path: str | Path,
    out: str | Path,
    since: float = -math.inf,
    until: float = math.inf,
    format: Format | None = None,
) -> list[Path]:
    """Write a recorder's folder, or one of its files, into the folder `out`. Returns the files.

    since, until: in Unix seconds. format: "csv" or "npz" for only the one.
    All that is missing draws a warning.
    """
    recording = Recording(Path(path), since, until)
    files = write_export(recording, Path(out), format)
    for problem in recording.warnings:
        warnings.warn(problem, stacklevel=2)
    return files


def write_export(recording: Recording, out: Path, format: Format | None) -> list[Path]:
    """After an error, what an earlier export left in `out` is still whole."""
    if format not in (None, "csv", "npz"):
        raise InputError(f'format is {format!r}, expected "csv" or "npz"')
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is not a folder")
    tables = {name: out / f"{name}.csv" for name in (() if format == "npz" else _TABLES)}
    archive = [] if format == "csv" else [out / "recording.npz"]
    try:
        make_folder(out)
        with ExitStack() as parts:
            add = {name: parts.enter_context(csv_rows(path)) for name, path in tables.items()}
            for name in add:
                add[name](("time", "unix_s", "elapsed_s", *_TABLES[name]))
            stacks = {
                (kind, name): _Stack(parts.enter_context(tempfile.TemporaryFile(dir=out)))
                for kind in (_ARRAYS if archive else ())
                for name in _ARRAYS[kind]
            }
            for record in _records(recording):
                for name, row in _rows(record) if add else ():
                    add[name]((stamp(record["time"]), record["time"], record.get("elapsed_s"), *row))
                for name in _ARRAYS.get(record["type"], ()) if stacks else ():
                    stacks[record["type"], name].add(record.get(name))
            for path in archive:
                _write_archive(
                    path, {"_".join(key): stack for key, stack in stacks.items() if stack.dtype is not None}
                )
        for path in (files := [*tables.values(), *archive]):
            path.chmod(_OWNER_ONLY)
    except OSError as error:
        raise RunError(f"{out}: cannot be written: {error.strerror}") from error
    return files


def _records(recording: Recording) -> Iterator[Record]:
    """With the fields of a certificate and of a band among their own, and then the gaps."""
    start = None
    for item in recording:
        record = item.record
        if record["type"] == "config":
            continue
        start = item.at if start is None else start
        certificate, band = (
            each if isinstance(each := record.get(name), dict) else {} for name in ("certificate", "band")
        )
        added = {"elapsed_s": item.at - start, "summarised": item.plans if record["type"] == "summary" else 0}
        yield certificate | {f"band_{name}": array for name, array in band.items()} | record | added
    if start is None:
        raise InputError("\n".join([f"{recording.path}: has nothing to export", *recording.damage]))
    for gap in recording.gaps:
        yield {"type": "gap", "time": gap.start, "until": gap.end, "cause": gap.cause}


def _rows(record: Record) -> Iterator[tuple[str, Iterable[Any]]]:
    def listed(name: str) -> list[Any]:
        return value if isinstance(value := record.get(name), list) else []

    match record["type"]:
        case "plan":
            yield "plans", map(record.get, _TABLES["plans"])
            head = record["seq"], record["covert"]
            for number, rate in enumerate(listed("rate"), 1):
                yield "users", (*head, number, rate)
            for number, figures in enumerate(zip(*map(listed, _OF_WARDENS), strict=False), 1):
                yield "wardens", (*head, number, *figures)
        case "summary":
            least = {f"least_{name}": min(listed(name), default=None) for name in _MEASURED}
            yield "summaries", map((record | least).get, _SUMMARY)
            if record["plans"]:
                yield from _rows(record | {"type": "plan"})
        case "estimate":
            yield "estimates", map(record.get, _ESTIMATE)
        case "layer":
            yield "layers", (record["layer"], record["event"], record.get("identity") or record.get("reason"))
        case "radar":
            yield from (("detections", map(each.get, _DETECTION)) for each in listed("detections"))
        case "gap":
            yield "gaps", (record["until"], record["cause"])


class _Stack:
    """One field of many records, kept in a file until its largest shape is known.

    What a record lacks, as when a user has left, is filled with NaN, or with −1 among integers.
    dtype: None for as long as no record has had the field.
    """

    def __init__(self, spool: IO[bytes]) -> None:
        self.dtype: np.dtype | None = None
        self._spool = spool
        self._count = 0
        self._shape: tuple[int, ...] = ()

    def add(self, value: Any) -> None:
        array = np.asarray(value if _is_numeric(value) else [])
        if array.size and (self.dtype is None or array.ndim == len(self._shape)):
            self._shape = tuple(map(max, self._shape or array.shape, array.shape))
            kind = np.dtype(np.int32) if array.dtype == np.uint16 else array.dtype
            self.dtype = np.result_type(kind, kind if self.dtype is None else self.dtype)
        np.lib.format.write_array(self._spool, array)
        self._count += 1

    def write(self, file: IO[bytes]) -> None:
        assert self.dtype is not None
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": (self._count, *self._shape)}
        np.lib.format.write_array_header_1_0(file, header)
        self._spool.seek(0)
        for _ in range(self._count):
            array = np.lib.format.read_array(self._spool)
            filled = np.full(self._shape, np.nan if self.dtype.kind in "fc" else -1, self.dtype)
            if array.size and array.ndim == filled.ndim:
                filled[tuple(map(slice, array.shape))] = array
            file.write(filled.tobytes())


def _is_numeric(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return isinstance(value, np.ndarray) or all(type(item) in (bool, int, float) for item in items)


def _write_archive(path: Path, stacks: dict[str, _Stack]) -> None:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("v.npy", "w") as member:
            np.lib.format.write_array(member, np.array(VERSION))
        for name, stack in stacks.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                stack.write(member)
