"""Columns that give one quantity twice. If they agree, one is read, and otherwise the user is asked."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from ....model import Complex, InputError
from .sheet import Column
from .units import UNITS, converted, numbers_in

# How far two columns may differ by rounding, relative to the strongest value: 0.17 dB, or 1.1°.
_ROUNDING = 0.02
# The same for a phase against that of two rounded parts.
_PARTS_ROUNDING_RAD = np.radians(2)


def without_hints(columns: Sequence[Column]) -> Sequence[Column]:
    """A heading that names its role goes before one that only hints at it."""
    return [column for column in columns if not column.heading.is_hint] or columns


def one_column(rivals: Sequence[Column]) -> Column:
    """Of columns with one role, such as a magnitude in dB and a linear one, the first that names its unit."""
    role = rivals[0].role
    if role == "gain":
        rivals = without_hints([column for column in rivals if not column.heading.is_return_loss] or rivals)
    taken, *others = sorted(rivals, key=lambda column: column.heading.unit is None)
    for other in others:
        if not any(_agree(ours, theirs) for ours in _readings(taken) for theirs in _readings(other)):
            first, second = sorted((taken, other), key=lambda column: column.number)
            raise InputError(
                f"{taken.sheet.path}: both {first.name[:60]!r} and {second.name[:60]!r} look like the "
                f"{role}; choose with --{role} and a heading, or a column's number such as {first.number}"
            )
    return taken


def in_one_form(parts: Mapping[str, Column]) -> list[str]:
    """The roles to read. Of a response that is given in both forms, those are its two parts."""
    if "real" in parts and "imaginary" in parts:
        if "phase" in parts and not parts["real"].heading.entry:
            _check_same_quantity(parts["real"], parts["imaginary"], parts["phase"])
        return ["real", "imaginary"]
    return [role for role in ("gain", "phase") if role in parts] if "phase" in parts else list(parts)


def _readings(column: Column) -> list[Complex]:
    """The factor that a gain or a phase puts on the response, in each unit that the column may have."""
    readings = []
    for unit in UNITS.get(column.role or "", ()):
        if column.heading.unit in (None, unit) and not column.heading.has_other_scale(unit):
            with suppress(InputError):  # a column that holds no such numbers agrees with no other
                values = converted(column.heading, numbers_in(column, unit), unit)
                readings.append(np.exp(1j * values) if column.role == "phase" else values)
    return readings


def _agree(ours: Complex, theirs: Complex) -> bool:
    """Two columns of 0 dB or 0° agree whatever they hold, so that shows nothing."""
    tolerance = _ROUNDING * np.nanmax(np.abs(ours), initial=0)
    return np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True) and not np.allclose(ours, 1)


def _check_same_quantity(real: Column, imaginary: Column, phase: Column) -> None:
    """Parts that name no S-parameter may be those of an impedance, say. A phase offset does no harm."""
    angles = np.arctan2(imaginary.numbers(), real.numbers())
    stated = phase.numbers("°|deg|rad")
    for radians in (np.radians(stated), stated):
        offsets = np.exp(1j * (angles - radians))
        if np.median(np.abs(np.angle(offsets / offsets[0]))) < _PARTS_ROUNDING_RAD:
            return
    raise InputError(
        f"{phase.sheet.path}: {real.name!r} and {imaginary.name!r} are not the parts of "
        f"{phase.name!r}; say which is the response, with --phase or with --real and --imaginary"
    )
