"""Cells from tables: each phase is joined with its gain, which may be in another block or file."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....model import Complex, InputError, Real
from ..account import Account
from ..readings import Readings
from ..sweeps import at_carrier, group_numbers
from .choices import Choices
from .controls import KEY_NAMES, Keys, role_of, trace_keys
from .formats import read_sheets
from .headings import heading
from .selection import selected_traces
from .sheet import WORKSHEET
from .traces import NO_COLUMN, Trace
from .units import trace_frequencies, trace_values

_MAX_POINTS = 1_500_000
_AGREEING_RAD = np.radians(2)  # allows for the rounding of a phase, and of real and imaginary parts
_COUNTERPARTS = {"real": "imaginary part", "imaginary": "real part", "gain": "phase", "phase": "gain"}


@dataclass(frozen=True, eq=False)
class _LoadedTrace:
    """A trace with its values, and with the control, code, layer, atom and frequency of each."""

    trace: Trace
    keys: Keys
    values: Real

    def __str__(self) -> str:
        variables = ", ".join(f"{name}={value}" for name, value in self.trace.variables.items())
        place = f" at {variables[:200]}" if self.trace.sheet.variables else ""
        return f"{self.trace.sheet.path}: {self.trace.heading.text[:100]!r}{place}"


def table_readings(paths: Sequence[Path], choices: Choices, account: Account, with_control: bool) -> Readings:
    needs_header = not any(name.isdecimal() for name in choices.columns.values())
    sheets = [sheet for path in paths for sheet in read_sheets(path, needs_header, account)]
    traces = _in_one_form(selected_traces(sheets, choices, account))
    _check_size(traces)
    keys = trace_keys(traces, choices, account, with_control)
    frequencies_hz = trace_frequencies(traces, choices, account)
    values = trace_values(traces, frequencies_hz, choices, account)
    parts = [
        _LoadedTrace(trace, own_keys | {"frequency": own_hz}, own_values)
        for trace, own_keys, own_hz, own_values in zip(traces, keys, frequencies_hz, values, strict=True)
    ]
    has_gains = any(trace.heading.role == "gain" for trace in traces)
    lacks_magnitudes = all(trace.heading.role == "phase" and trace.heading.entry for trace in traces)
    if lacks_magnitudes and choices.columns.get("gain") != NO_COLUMN:
        account.warn(
            f"there is no magnitude of {traces[0].heading.entry}, so the cell is taken to be lossless; "
            f"export that too and give both files, or give --gain {NO_COLUMN}"
        )
    sweeps = [sweep for match in _matches(parts) for sweep in _joined(match, has_gains, account)]
    return _readings(sweeps, choices.carrier_hz)


def _in_one_form(traces: Sequence[Trace]) -> list[Trace]:
    """Of a response that a sheet gives in both forms, the real and imaginary parts are kept."""
    forms: dict[object, dict[str | None, Trace]] = defaultdict(dict)
    for trace in traces:
        forms[trace.layout, trace.heading.frequency_hz, *trace.variables.items()][trace.heading.role] = trace
    kept = []
    for form in forms.values():
        if "real" in form and "imaginary" in form:
            if "phase" in form and not form["real"].heading.entry:
                _check_same_quantity(form["real"], form["imaginary"], form["phase"])
            kept += [form["real"], form["imaginary"]]
        elif "phase" in form:
            kept += [form[role] for role in ("gain", "phase") if role in form]
        else:
            kept += form.values()
    return kept


def _check_same_quantity(real: Trace, imaginary: Trace, phase: Trace) -> None:
    """Parts that name no S-parameter may be those of an impedance, say. A phase offset does no harm."""
    sheet = phase.sheet
    angles = np.arctan2(sheet.numbers(imaginary.column), sheet.numbers(real.column))
    stated = sheet.numbers(phase.column, "°|deg|rad")
    for radians in (np.radians(stated), stated):
        offsets = np.exp(1j * (angles - radians))
        if np.median(np.abs(np.angle(offsets / offsets[0]))) < _AGREEING_RAD:
            return
    raise InputError(
        f"{sheet.path}: {real.heading.text!r} and {imaginary.heading.text!r} are not the parts of "
        f"{phase.heading.text!r}; say which is the response, with --phase or with --real and --imaginary"
    )


def _check_size(traces: Sequence[Trace]) -> None:
    points: Counter[tuple[Path, str | None]] = Counter()
    for trace in traces:
        points[trace.sheet.path, trace.heading.role] += len(trace.sheet.lines)
    (path, _), count = points.most_common(1)[0]
    if count > _MAX_POINTS:
        raise InputError(f"{path}: it has over the limit of {_MAX_POINTS} points; export fewer frequencies")


def _settings(trace: Trace) -> dict[str, str]:
    """The trace's variables, without those that only count repeats."""
    return {name: value for name, value in trace.variables.items() if heading(name).role != "repeat"}


def _matches(parts: Sequence[_LoadedTrace]) -> list[Mapping[str | None, list[_LoadedTrace]]]:
    """The parts by role, for each set of parts that have the same variables and rows."""
    matches: dict[object, dict[str | None, list[_LoadedTrace]]] = defaultdict(lambda: defaultdict(list))
    for part in parts:
        settings = _settings(part.trace)
        settings.pop(WORKSHEET, None)
        rows = [hash(values.tobytes()) for values in part.keys.values()]
        matches[frozenset(settings.items()), len(part.values), *rows][part.trace.heading.role].append(part)
    return list(matches.values())


def _joined(
    match: Mapping[str | None, list[_LoadedTrace]], has_gains: bool, account: Account
) -> list[tuple[_LoadedTrace, Complex]]:
    """The responses of one set, each with a part that it was made from. Repeats pair up in their order."""
    reals, imaginaries, gains, phases = (match[role] for role in ("real", "imaginary", "gain", "phase"))
    if reals and len(reals) == len(imaginaries):
        pairs = zip(reals, imaginaries, strict=True)
        return [
            (real, np.asarray(real.values + 1j * imaginary.values, np.complex128))
            for real, imaginary in pairs
        ]
    if phases and len(phases) == len(gains):
        pairs = zip(gains, phases, strict=True)
        return [(phase, _polar(gain.values, phase.values)) for gain, phase in pairs]
    # Whole tables may differ in whether they have a gain, but the sweeps of one table may not.
    if phases and not gains and (not has_gains or phases[0].keys["control"].ndim):
        account.note("gain", f"none in {phases[0].trace.sheet.path}, so 0 dB")
        return [(phase, _polar(1.0, phase.values)) for phase in phases]

    lone = max(imaginaries, reals, key=len) or max(phases, gains, key=len)
    lacking = _COUNTERPARTS[lone[-1].trace.heading.role or ""]
    raise InputError(
        f"{lone[-1]} has no {lacking} with the same variables and frequencies; export that too and give "
        f"both files, or name its column with --{lacking.split()[0]}"
    )


def _polar(amplitudes: Real | float, radians: Real) -> Complex:
    return np.asarray(amplitudes * np.exp(1j * radians), np.complex128)


def _readings(sweeps: Sequence[tuple[_LoadedTrace, Complex]], carrier_hz: float) -> Readings:
    """Put all points in one list, and take each cell's sweep to the carrier."""
    parts = [part for part, _ in sweeps]
    lengths = [len(part.values) for part in parts]
    responses = np.concatenate([values for _, values in sweeps])
    points = np.flatnonzero(~np.isnan(responses))  # all but a wide table's blanks
    for part, values in sweeps:
        if np.isnan(values).all():
            raise InputError(
                f"{part} has no values, or its other part has none; fill them in, or delete both"
            )

    def per_point(values: Sequence[Real]) -> Real:
        if all(own.ndim == 0 for own in values):
            return np.repeat(np.array(values), lengths)[points]
        return np.concatenate(
            [np.broadcast_to(own, size) for own, size in zip(values, lengths, strict=True)]
        )[points]

    starts = np.cumsum([0, *lengths])

    def origin(point: int) -> tuple[str, Mapping[str, str]]:
        index = int(np.searchsorted(starts, points[point], side="right")) - 1
        return _origin(parts[index].trace, points[point] - starts[index])

    # The columns of a table that is wide in frequency are one sweep. Blocks with other variables are not.
    numbers: dict[object, int] = {}
    series = [
        numbers.setdefault((p.trace.sheet.path, *p.trace.variables.items()), len(numbers)) for p in parts
    ]
    keys = {name: per_point([part.keys[name] for part in parts]) for name in KEY_NAMES}
    chosen, at_the_carrier = at_carrier(
        group_numbers(np.repeat(series, lengths)[points], *keys.values()),
        per_point([part.keys["frequency"] for part in parts]),
        responses[points],
        carrier_hz,
        lambda point: f"{origin(point)[0]}: control {keys['control'][point]:g}",
    )
    return Readings(
        response=at_the_carrier,
        origin=lambda index: origin(chosen[index]),
        **{name: values[chosen] for name, values in keys.items()},
    )


def _origin(trace: Trace, row: int) -> tuple[str, Mapping[str, str]]:
    columns = {
        name: column for name, column in trace.layout.variables.items() if role_of(name, trace) != "repeat"
    }
    cells = {name: trace.sheet.cell(column, row) for name, column in columns.items()}
    return f"{trace.sheet.path} line {trace.sheet.lines[row]}", _settings(trace) | cells
