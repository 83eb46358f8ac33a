"""The values of columns in hertz, radians and amplitudes. A unit that is not named must be evident."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ....model import InputError, Real
from ..report import ReadReport
from ..table import RIPPLE_DB
from .headings import HERTZ, Heading
from .options import ReadOptions
from .sheet import Column

UNITS = {"phase": ("deg", "rad"), "gain": ("db", "linear")}
_SPELLINGS = {"deg": "degrees", "rad": "radians", "db": "dB", "linear": "linear amplitude"}
# No cell turns its phase twice round, so a wider span at one frequency is in degrees.
_WIDEST_SPAN_RAD = 4 * np.pi
_LEAST_EVIDENT_HZ = 1e8  # 10⁸ kHz would be 100 GHz, which nobody writes in kHz
_MOST_DB = 1000  # keeps a wild gain finite, so that `CellTable` refuses it by its size

Span = tuple[float, float]  # the least and the largest value


def frequencies_hz(column: Column, options: ReadOptions, report: ReadReport) -> Real:
    """A column of frequencies, whose unit is in its heading, in the options or in its cells."""
    in_cells = [unit for unit in HERTZ if column.cell(0).lower().endswith(unit)]  # ADS writes 10.00 GHz
    unit = _stated_unit(column, options) or max(in_cells, key=len, default=None)
    values = column.numbers(unit or "hz")
    if unit is None and not (values[values != 0] >= _LEAST_EVIDENT_HZ).all():
        raise InputError(
            f"{column.sheet.path}: the column {column.name!r} needs its unit in its name, as in "
            "frequency_ghz, or from --frequency-unit"
        )
    prefix = (unit or "hz").removesuffix("hz")
    report.note("frequency", f"the column {column.name!r}, in {prefix.upper().replace('K', 'k')}Hz")
    return values * HERTZ[unit or "hz"]


def response_values(
    columns: Sequence[Column], frequencies: Sequence[Real], options: ReadOptions, report: ReadReport
) -> list[Real]:
    """Phases in radians, gains as amplitudes, and parts as they are. NaN where a wide table has a blank."""
    units = [_stated_unit(column, options) if column.role in UNITS else None for column in columns]
    values = list(map(numbers_in, columns, units))

    spans = _spans(columns, units, values, frequencies, options.carrier_hz)
    return [
        _in_standard_unit(*own, options, report) for own in zip(columns, values, units, spans, strict=True)
    ]


def _spans(
    columns: Sequence[Column],
    units: Sequence[str | None],
    values: Sequence[Real],
    frequencies: Sequence[Real],
    carrier_hz: float,
) -> list[Span]:
    """For each column, the span of all values of its kind in its file, or in all files that have only one."""
    keys = []
    evidence = defaultdict(list)
    for column, unit, own, own_hz in zip(columns, units, values, frequencies, strict=True):
        is_loss_in_db = column.heading.is_loss and unit == "db"
        # Away from the carrier a cable turns the phase, and a loss may have any sign.
        if own_hz.ndim and (column.role == "phase" or is_loss_in_db):
            own = own[own_hz == own_hz[np.argmin(np.abs(own_hz - carrier_hz))]]
        keys.append(((column.role, unit, is_loss_in_db), column.sheet.path))
        evidence[keys[-1]].append(own[np.isfinite(own)])
    pools = {key: key[0] if sum(map(len, own)) == 1 else key for key, own in evidence.items()}
    spans: dict[object, Span] = defaultdict(lambda: (np.inf, -np.inf))
    for key, pool in pools.items():
        own = np.concatenate(evidence[key])
        spans[pool] = own.min(initial=spans[pool][0]), own.max(initial=spans[pool][1])
    return [spans[pools[key]] for key in keys]


def numbers_in(column: Column, unit: str | None) -> Real:
    """Each cell may end in the unit. In a wide table a column has blanks at the frequencies of others."""
    suffix = "rad" if unit == "rad" else {"phase": "°|deg", "gain": "db"}.get(column.role or "", "")
    return column.numbers(suffix, blank="nan" if column.heading.variables else "")


def converted(heading: Heading, values: Real, unit: str, keeps_sign: bool = False) -> Real:
    """Radians or amplitudes. Labs write a loss with either sign, so that is dropped unless `keeps_sign`."""
    if unit != "db":
        return np.radians(values) if unit == "deg" else values
    if heading.is_loss:
        values = -values if keeps_sign else -np.abs(values)
    return 10 ** (np.minimum(values, _MOST_DB) / 20)


def _stated_unit(column: Column, options: ReadOptions) -> str | None:
    named, given = column.heading.unit, options.units.get(column.role or "")
    if named and given and named != given:
        raise InputError(
            f"{column.sheet.path}: the column {column.name!r} contradicts --{column.role}-unit {given}"
        )
    return named or given


def _in_standard_unit(
    column: Column, values: Real, unit: str | None, span: Span, options: ReadOptions, report: ReadReport
) -> Real:
    heading, role, (least, most) = column.heading, column.role or "", span
    subject = f"{column.sheet.path}: {column.name!r}"
    if role not in UNITS:
        report.note(role, f"the column {column.name!r}")
        return values
    reason = "" if unit else ", going by its values"
    unit = unit or _evident_unit(column, least, most)
    report.note(
        role, f"the column {column.name!r}, {'a loss ' * heading.is_loss}in {_SPELLINGS[unit]}{reason}"
    )
    if heading.has_other_scale(unit):
        raise InputError(f"{subject} is not in {_SPELLINGS[unit]}; export it in {_SPELLINGS[UNITS[role][0]]}")
    if unit == "linear" and ((values < 0).any() or heading.is_loss):
        raise InputError(f"{subject} is no linear amplitude; give it in dB")
    if unit == "rad" and most - least > _WIDEST_SPAN_RAD:
        report.warn(f"{column.sheet.path}: as radians, its phases span over two turns; are they in degrees?")

    # A passive cell's own loss has one sign. With both, the loss is counted from some other level.
    has_both_signs = heading.is_loss and min(-least, most) > (0 if heading.is_relative else RIPPLE_DB)
    if (heading.is_relative or has_both_signs) and not options.reference:
        report.warn(
            f"{subject} is a relative level, but was taken for the cell's own, so the stack's loss is wrong; "
            "give a through on the same scale with --reference, or measure the level with `calibrate stack`"
        )
    if heading.is_relative and heading.is_loss and least < 0 and not has_both_signs:
        report.warn(f"{subject}: a negative value was taken for more loss; if it is less, give it as a gain")
    return converted(heading, values, unit, has_both_signs)


def _evident_unit(column: Column, least: float, most: float) -> str:
    role = column.role or ""
    if role == "phase" and most - least > _WIDEST_SPAN_RAD:
        return "deg"
    if role == "gain" and least < 0:
        return "db"
    if role == "gain" and most <= 1 and not column.heading.is_loss:
        return "linear"
    raise InputError(
        f"{column.sheet.path}: is {column.name!r} in {' or '.join(UNITS[role])}? "
        f"Put that in its name, or give --{role}-unit"
    )
