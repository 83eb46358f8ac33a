"""The values of traces in hertz, radians and amplitudes. A unit that is not named must be evident."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from ....model import InputError, Real
from ..account import Account
from .choices import Choices
from .headings import HERTZ, Heading
from .traces import Layout, Trace

# No cell turns its phase twice round, so a wider span at one frequency is in degrees.
_WIDEST_SPAN_RAD = 4 * np.pi
_LEAST_EVIDENT_HZ = 1e8  # 10⁸ kHz would be 100 GHz, which nobody writes in kHz
_MOST_DB = 1000  # keeps a wild gain finite, so that `CellTable` refuses it by its size
_SUFFIXES = {"phase": "°|deg", "gain": "db"}
_UNIT_CHOICES = {"phase": "deg or rad", "gain": "db or linear"}
_SPELLINGS = {"deg": "degrees", "rad": "radians", "db": "dB", "linear": "linear amplitude"}


def trace_frequencies(traces: Sequence[Trace], choices: Choices, account: Account) -> list[Real]:
    """For each trace a frequency for each row, or a single one. With none given, it is the carrier."""

    @cache
    def of_column(layout: Layout, column: int) -> Real:
        heading = layout.headings[column]
        unit = _stated_unit(layout, heading, "frequency", choices) or _unit_in_cells(layout, column)
        values = layout.sheet.numbers(column, unit or "hz")
        if unit is None and not (values[values != 0] >= _LEAST_EVIDENT_HZ).all():
            raise InputError(
                f"{layout.sheet.path}: the column {heading.text!r} needs its unit in its name, as in "
                "frequency_ghz, or from --frequency-unit"
            )
        unit = unit or "hz"
        account.note("frequency", f"the column {heading.text!r}, in {_hertz_spelling(unit)}")
        return values * HERTZ[unit]

    def of(trace: Trace) -> Real:
        if (column := trace.frequency_column) is not None:
            return of_column(trace.layout, column)
        if (frequency_hz := trace.heading.frequency_hz) is not None:
            account.note("frequency", "from the headings")
            return np.array(frequency_hz)
        account.note("frequency", "none is given, so the values are taken to be at the carrier")
        return np.array(choices.carrier_hz)

    return list(map(of, traces))


def trace_values(
    traces: Sequence[Trace], frequencies_hz: Sequence[Real], choices: Choices, account: Account
) -> list[Real]:
    """Phases in radians, gains as amplitudes, and parts as they are. NaN where a wide table has a blank."""
    values = [_numbers(trace, choices) for trace in traces]
    units = [_stated_unit(trace.layout, trace.heading, trace.heading.role or "", choices) for trace in traces]

    # A file's values show its unit together, and a phase with one value in each file shows it among all.
    evidence = defaultdict(list)
    for trace, own, own_hz, unit in zip(traces, values, frequencies_hz, units, strict=True):
        if unit in (None, "rad") and trace.heading.role in _UNIT_CHOICES:
            if trace.heading.role == "phase" and own_hz.ndim:
                own = own[own_hz == own_hz[np.argmin(np.abs(own_hz - choices.carrier_hz))]]
            evidence[trace.heading.role, trace.sheet.path].append(own[np.isfinite(own)])
    pooled = {key: np.concatenate(parts) for key, parts in evidence.items()}
    singles = [key for key, own in pooled.items() if key[0] == "phase" and len(own) == 1]
    pooled |= dict.fromkeys(singles, np.array([pooled[key][0] for key in singles]))
    ranges = {key: (own.min(initial=np.inf), own.max(initial=-np.inf)) for key, own in pooled.items()}

    converted = []
    for trace, own, unit in zip(traces, values, units, strict=True):
        role = trace.heading.role or ""
        note = f"the column {trace.heading.text!r}"
        if role in _UNIT_CHOICES:
            reason = "" if unit else ", going by its values"
            unit = unit or _evident_unit(trace, *ranges[role, trace.sheet.path])
            loss = "a loss " if role == "gain" and trace.heading.is_loss else ""
            note += f", {loss}in {_SPELLINGS[unit]}{reason}"
            _check_scale(trace, unit, ranges.get((role, trace.sheet.path)), account)
        account.note(role, note)
        if role == "gain":
            converted.append(_amplitudes(trace, own, unit))
        else:
            converted.append(np.radians(own) if unit == "deg" else own)
    return converted


def _numbers(trace: Trace, choices: Choices) -> Real:
    role = trace.heading.role or ""
    suffix = "rad" if "rad" in (trace.heading.unit, choices.units.get(role)) else _SUFFIXES.get(role, "")
    # In a wide table each column may have frequencies of its own, and blanks at the others.
    return trace.sheet.numbers(trace.column, suffix, blank="nan" if trace.heading.variables else "")


def _stated_unit(layout: Layout, heading: Heading, role: str, choices: Choices) -> str | None:
    given = choices.units.get(role)
    if heading.unit and given and heading.unit != given:
        raise InputError(
            f"{layout.sheet.path}: the column {heading.text!r} contradicts --{role}-unit {given}"
        )
    return (heading.unit or given) if role in (*_UNIT_CHOICES, "frequency") else None


def _unit_in_cells(layout: Layout, column: int) -> str | None:
    """ADS writes 10.00 GHz in each cell."""
    first = layout.sheet.cell(column, 0).lower()
    return max((unit for unit in HERTZ if first.endswith(unit)), key=len, default=None)


def _hertz_spelling(unit: str) -> str:
    return unit.removesuffix("hz").upper().replace("K", "k") + "Hz"


def _evident_unit(trace: Trace, least: float, most: float) -> str:
    role = trace.heading.role or ""
    if role == "phase" and most - least > _WIDEST_SPAN_RAD:
        return "deg"
    if role == "gain" and least < 0:
        return "db"
    if role == "gain" and most <= 1 and not trace.heading.is_loss:
        return "linear"
    raise InputError(
        f"{trace.sheet.path}: is {trace.heading.text!r} in {_UNIT_CHOICES[role]}? "
        f"Put that in its name, or give --{role}-unit"
    )


def _check_scale(trace: Trace, unit: str, span: tuple[float, float] | None, account: Account) -> None:
    if trace.heading.has_other_scale(unit):
        raise InputError(
            f"{trace.sheet.path}: {trace.heading.text!r} is not in {_SPELLINGS[unit]}; "
            f"export it in {'degrees' if unit == 'rad' else 'dB'}"
        )
    if unit == "rad" and span and span[1] - span[0] > _WIDEST_SPAN_RAD:
        account.warn(f"{trace.sheet.path}: as radians, its phases span over two turns; are they in degrees?")


def _amplitudes(trace: Trace, values: Real, unit: str | None) -> Real:
    if unit == "db":
        return 10 ** (np.minimum(-np.abs(values) if trace.heading.is_loss else values, _MOST_DB) / 20)
    if (values < 0).any() or trace.heading.is_loss:
        raise InputError(f"{trace.sheet.path}: {trace.heading.text!r} is no linear amplitude; give it in dB")
    return values
