"""Cells from a CSV file, whose header says what each column holds."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..drivers.text import read_text
from ..model import Complex, InputError, Real
from .readings import Reading, at_carrier
from .sheet import Sheet, read_sheet

_MAX_BYTES = 64 << 20
# The first role with a word in a column's name is that column's, so "Phase state" is a state.
_ROLES = {
    "frequency": "frequency freq hz khz mhz ghz",
    "layer": "layer",
    "atom": "atom element",
    "control": "control ctrl voltage volt volts v mv bias vbias vctrl vtune capacitance pf",
    "code": "code dac",
    "state": "state",
    "phase": "phase angle ang arg phi deg degree degrees ° rad radian radians",
    "real": "real re",
    "imaginary": "imaginary imag im",
    "gain": "gain magnitude mag amplitude amp abs loss attenuation db linear lin",
}
_UNITS = {
    "phase": {"deg": "deg degree degrees °", "rad": "rad radian radians"},
    "gain": {"db": "db", "linear": "linear lin"},
}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def csv_readings(
    path: Path,
    carrier_hz: float,
    parameter: str | None = None,
    phase_unit: str | None = None,
    gain_unit: str | None = None,
) -> list[Reading]:
    """The units are for columns whose names give none."""
    text = read_text(path, _MAX_BYTES, fallback="cp1252")
    try:
        sheet = read_sheet(text, _is_header)
        if sheet is None:
            raise InputError(
                "found no header with numbers below it; expected a Touchstone file (.s1p, .s2p, .ts) or "
                "columns such as control, gain_db, phase_deg"
            )
        columns = _columns(sheet.header, parameter)
        responses = _responses(sheet, columns, phase_unit, gain_unit)
        return _readings(path, sheet, columns, responses, carrier_hz)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub("dB", " db ", name))
    return set(re.findall(r"s\d\d|[a-z]+|°", spaced.lower()))


def _role(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if _words(name) & set(words.split())), None)


def _is_header(cells: list[str]) -> bool:
    roles = set(map(_role, cells))
    return bool(roles & {"control", "code", "state"}) and ("phase" in roles or {"real", "imaginary"} <= roles)


def _columns(header: list[str], parameter: str | None) -> dict[str, int]:
    entries = {word for name in header for word in _words(name) if re.fullmatch(r"s\d\d", word)}
    wanted = parameter.lower() if parameter else "s21" if len(entries) > 1 else min(entries, default="")
    if entries and wanted not in entries:
        raise InputError(f"it has no column for {wanted.upper()}; choose one with --parameter")
    columns: dict[str, int] = {}
    for index, name in enumerate(header):
        role = _role(name)
        if role and not _words(name) & (entries - {wanted}) and columns.setdefault(role, index) != index:
            raise InputError(f"both {header[columns[role]]!r} and {name!r} look like the {role}; keep one")
    if "phase" not in columns and not {"real", "imaginary"} <= set(columns):
        raise InputError(f"it has no phase for {wanted.upper()}")
    if not {"gain", "real"} & set(columns) and (unknown := [name for name in header if not _role(name)]):
        raise InputError(f"it has no gain column; if that is {unknown[0]!r}, name it gain_db or gain_linear")
    return columns


def _responses(
    sheet: Sheet, columns: dict[str, int], phase_unit: str | None, gain_unit: str | None
) -> Complex:
    if {"real", "imaginary"} <= set(columns):
        parts = np.column_stack([sheet.numbers(columns["real"]), sheet.numbers(columns["imaginary"])])
        return parts.view(np.complex128)[:, 0]
    name = sheet.header[columns["phase"]]
    phase = np.array(sheet.numbers(columns["phase"], "rad" if "rad" in _words(name) else "°|deg"))
    # Unwrapped radians can pass 2π, but a sweep of one turn does not reach two.
    unit = _unit("phase", name, phase_unit, "deg" if np.abs(phase).max() > 4 * np.pi else None)
    turn = np.exp(1j * (np.radians(phase) if unit == "deg" else phase))
    amplitude = _amplitudes(sheet, columns["gain"], gain_unit) if "gain" in columns else 1.0
    return np.asarray(amplitude * turn, np.complex128)


def _amplitudes(sheet: Sheet, column: int, given_unit: str | None) -> Real:
    name, values = sheet.header[column], np.array(sheet.numbers(column, "db"))
    loss = _words(name) & {"loss", "attenuation"}
    evident = "db" if values.min() < 0 else "linear" if values.max() <= 1 and not loss else None
    if _unit("gain", name, given_unit, evident) == "db":
        return 10 ** (np.minimum(-np.abs(values) if loss else values, 1000) / 20)
    if values.min() < 0 or loss:
        raise InputError(f"{name!r} is no linear amplitude; give it in dB")
    return values


def _unit(role: str, name: str, given: str | None, evident: str | None) -> str:
    units = _UNITS[role]
    named = next((unit for unit, words in units.items() if _words(name) & set(words.split())), None)
    if named and given and named != given:
        raise InputError(f"the column {name!r} contradicts --{role}-unit {given}")
    if not (unit := named or given or evident):
        raise InputError(f"is {name!r} in {' or '.join(units)}? Put that in its name, or give --{role}-unit")
    return unit


def _readings(
    path: Path, sheet: Sheet, columns: dict[str, int], responses: Complex, carrier_hz: float
) -> list[Reading]:
    control = next(columns[role] for role in ("control", "code", "state") if role in columns)
    keys = zip(
        sheet.numbers(control, "v" if "mv" not in _words(sheet.header[control]) else "mv"),
        *(_whole(sheet, columns.get(role)) for role in ("layer", "atom", "code")),
        strict=True,
    )
    if "frequency" not in columns:
        return [
            Reading(f"{path} line {line}", value, complex(response), *place)
            for line, (value, *place), response in zip(sheet.rows, keys, responses, strict=True)
        ]
    frequencies_hz, sweeps, readings = _frequencies(sheet, columns["frequency"]), defaultdict(list), []
    for index, key in enumerate(keys):
        sweeps[key].append(index)
    for (value, *place), rows in sweeps.items():
        try:
            response = at_carrier(frequencies_hz[rows], responses[rows], carrier_hz)
        except InputError as error:
            raise InputError(f"control {value:g}: {error}") from error
        readings.append(Reading(str(path), value, response, *place))
    return readings


def _whole(sheet: Sheet, column: int | None) -> list[int | None]:
    if column is None:
        return [None] * len(sheet.rows)
    values = sheet.numbers(column)
    for line, value in zip(sheet.rows, values, strict=True):
        if value != int(value) or not 0 <= value < 1e6:
            raise InputError(
                f"line {line}: {sheet.header[column]!r} is {value:g}, expected a count from 0 or 1"
            )
    return [int(value) for value in values]


def _frequencies(sheet: Sheet, column: int) -> Real:
    name = sheet.header[column]
    units = [unit for unit in _HERTZ if unit in re.findall("[a-z]+", name.lower())]
    units += [unit for unit in _HERTZ if name.lower().endswith(unit) and unit != "hz"]
    values = np.array(sheet.numbers(column, units[0] if units else "hz"))
    if not units and values.min() < 1e8:
        raise InputError(f"the column {name!r} needs its unit in its name, as in frequency_ghz")
    return values * _HERTZ[units[0] if units else "hz"]
