"""Cells from tables: each phase is joined with its gain, which may be in another block or file."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....model import Complex, InputError, Real
from ....protocol.text import naming
from ..readings import KEYS, Readings
from ..report import ReadReport
from ..sweeps import at_carrier, group_numbers
from .controls import trace_keys
from .formats import read_sheets
from .limits import check_count
from .options import NO_COLUMN, ReadOptions
from .selection import rows_where
from .sheet import WORKSHEET
from .traces import Trace, find_traces
from .units import frequencies_hz, response_values

_COUNTERPARTS = {"real": "imaginary part", "imaginary": "real part", "gain": "phase", "phase": "gain"}


class _Part(NamedTuple):
    """A trace with its values. `keys` has each of KEYS and "frequency", for every row or once for all."""

    trace: Trace
    keys: Mapping[str, Real]
    values: Real | Complex

    @property
    def stated(self) -> dict[str, str]:
        return {variable.name: variable.text for variable in self.trace.variables if not variable.number}

    def settings(self, row: int) -> dict[str, str]:
        """The variables in a row, without those that only count rows or repeats."""
        variables = (each for each in self.trace.variables if each.role not in ("repeat", "index"))
        return {variable.name: variable.cell(row) for variable in variables}

    def __str__(self) -> str:
        stated = ", ".join(f"{name}={value}" for name, value in self.stated.items())
        place = f" at {stated[:200]}" if self.trace.column.sheet.variables else ""
        return f"{self.trace.path}: {self.trace.column.name[:100]!r}{place}"


def table_readings(
    paths: Sequence[Path], options: ReadOptions, report: ReadReport, with_control: bool
) -> Readings:
    """The responses in these tables. A reference sweep is read without `with_control`."""
    needs_header = not any(name.isdecimal() for name in options.columns.values())
    sheets = [sheet for path in paths for sheet in read_sheets(path, needs_header, report)]
    for name, value in options.where.items():
        sheets = rows_where(sheets, name, value)
        report.note("only", f"{name} = {value}")
    traces = find_traces(sheets, options, report)
    columns = [trace.column for trace in traces]
    points: Counter[tuple[Path, str | None]] = Counter()
    for column in columns:
        points[column.sheet.path, column.role] += len(column.sheet.lines)
    (largest, _), count = points.most_common(1)[0]
    with naming(largest):
        check_count(count, "points")

    keys = trace_keys(traces, options, report, with_control)
    keys["frequency"] = _frequencies(traces, options, report)
    values = response_values(columns, keys["frequency"], options, report)
    if all(each.role == "phase" and each.heading.entry for each in columns) and "gain" not in options.columns:
        report.warn(
            f"there is no magnitude of {columns[0].heading.entry}, so the cell is taken to be lossless; "
            f"export that too and give both files, or give --gain {NO_COLUMN}"
        )

    # Parts belong together if they have the same stated variables and the same rows.
    matches: dict[object, dict[str | None, list[_Part]]] = defaultdict(lambda: defaultdict(list))
    for index, trace in enumerate(traces):
        part = _Part(trace, {name: own[index] for name, own in keys.items()}, values[index])
        stated = part.stated.keys() - {WORKSHEET}
        settings = frozenset(pair for pair in part.settings(0).items() if pair[0] in stated)
        rows = [hash(own.tobytes()) for own in part.keys.values()]
        matches[settings, len(part.values), *rows][trace.column.role].append(part)
    has_gains = any(column.role == "gain" for column in columns)
    sweeps = [sweep for match in matches.values() for sweep in _joined(match, has_gains, report)]
    return _readings(sweeps, options.carrier_hz)


def _frequencies(traces: Sequence[Trace], options: ReadOptions, report: ReadReport) -> list[Real]:
    """For each trace a frequency for every row, or a single one. With none given, it is the carrier."""
    in_hertz = cache(lambda column: frequencies_hz(column, options, report))

    def of(trace: Trace) -> Real:
        if trace.frequencies:
            return in_hertz(trace.frequencies)
        if (frequency_hz := trace.column.heading.frequency_hz) is not None:
            report.note("frequency", "from the headings")
            return np.array(frequency_hz)
        report.note("frequency", "none is given, so the values are taken to be at the carrier")
        return np.array(options.carrier_hz)

    return list(map(of, traces))


def _joined(match: Mapping[str | None, list[_Part]], has_gains: bool, report: ReadReport) -> list[_Part]:
    """The complex responses that these parts make. Repeats pair up in their order."""
    reals, imaginaries, gains, phases = (match[role] for role in ("real", "imaginary", "gain", "phase"))
    if reals and len(reals) == len(imaginaries):
        pairs = zip(reals, imaginaries, strict=True)
        return [real._replace(values=real.values + 1j * imaginary.values) for real, imaginary in pairs]
    if phases and len(phases) == len(gains):
        pairs = zip(gains, phases, strict=True)
        return [phase._replace(values=gain.values * np.exp(1j * phase.values)) for gain, phase in pairs]
    # Whole tables may differ in whether they have a gain, but the sweeps of one table may not.
    if phases and not gains and (not has_gains or phases[0].keys["control"].ndim):
        report.note("gain", f"none in {phases[0].trace.path}, so 0 dB")
        return [phase._replace(values=np.exp(1j * phase.values)) for phase in phases]

    lone = (max(imaginaries, reals, key=len) or max(phases, gains, key=len))[-1]
    lacking = _COUNTERPARTS[lone.trace.column.role or ""]
    raise InputError(
        f"{lone} has no {lacking} with the same variables and frequencies; export that too and give "
        f"both files, or name its column with --{lacking.split()[0]}"
    )


def _readings(sweeps: Sequence[_Part], carrier_hz: float) -> Readings:
    """Put all points in one list, and take each cell's sweep to the carrier."""
    for sweep in sweeps:
        if np.isnan(sweep.values).all():
            raise InputError(
                f"{sweep} has no values, or its other part has none; fill them in, or delete both"
            )
    lengths = [len(sweep.values) for sweep in sweeps]
    starts = np.cumsum([0, *lengths])
    responses = np.concatenate([sweep.values for sweep in sweeps], dtype=np.complex128)
    points = np.flatnonzero(~np.isnan(responses))  # all but a wide table's blanks

    def per_point(name: str) -> Real:
        return np.concatenate([np.broadcast_to(each.keys[name], len(each.values)) for each in sweeps])[points]

    def origin(point: int) -> tuple[str, Mapping[str, str]]:
        index = int(np.searchsorted(starts, points[point], side="right")) - 1
        sweep, row = sweeps[index], points[point] - starts[index]
        return f"{sweep.trace.path} line {sweep.trace.column.sheet.lines[row]}", sweep.settings(row)

    # The columns of a table that is wide in frequency are one sweep. Blocks with other variables are not.
    numbers: dict[object, int] = {}
    series = [numbers.setdefault((each.trace.path, *each.stated.items()), len(numbers)) for each in sweeps]
    keys = {name: per_point(name) for name in KEYS}
    chosen, at_the_carrier = at_carrier(
        group_numbers(np.repeat(series, lengths)[points], *keys.values()),
        per_point("frequency"),
        responses[points],
        carrier_hz,
        lambda point: f"{origin(point)[0]}: control {keys['control'][point]:g}",
    )
    chosen_keys = {name: values[chosen] for name, values in keys.items()}
    return Readings(chosen_keys, at_the_carrier, lambda index: origin(chosen[index]))
