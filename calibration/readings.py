"""From single readings of cells, whichever kind of file held them, to cell tables."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..model import Complex, InputError, Real
from ..model.limits import MAX_ATOMS, MAX_LAYERS
from .cells import CellTable, board_codes

_MAX_STEP_DEG = 150


@dataclass(frozen=True)
class Reading:
    """One cell's response at the carrier. `source` says where it was read, for messages."""

    source: str
    control: float
    response: complex
    layer: int | None = None
    atom: int | None = None
    code: float | None = None


def at_carrier(frequencies_hz: Real, values: Complex, carrier_hz: float) -> complex:
    """Interpolate magnitude and phase. Real and imaginary parts would lose amplitude behind a cable."""
    if not (len(values) and np.isfinite(frequencies_hz).all()):
        raise InputError("it has no usable frequency points")
    order = np.argsort(frequencies_hz)
    frequencies_hz, values = frequencies_hz[order], values[order]
    if not (on := np.isclose(frequencies_hz, carrier_hz, rtol=1e-9)).any():
        if not frequencies_hz[0] < carrier_hz < frequencies_hz[-1]:
            raise InputError(
                f"the carrier of {carrier_hz / 1e9:.9g} GHz is outside its band, "
                f"{frequencies_hz[0] / 1e9:.9g} to {frequencies_hz[-1] / 1e9:.9g} GHz"
            )
        above = np.searchsorted(frequencies_hz, carrier_hz)
        on = np.isin(frequencies_hz, frequencies_hz[above - 1 : above + 1])
    frequencies_hz, values = frequencies_hz[on], values[on]
    if not np.isfinite(values).all():
        raise InputError("its value at the carrier is not finite")
    if ((np.diff(frequencies_hz) == 0) & (np.diff(values) != 0)).any():
        raise InputError("it has different values for the same frequency")
    phases = np.unwrap(np.angle(values))
    if (step_deg := np.degrees(np.ptp(phases))) > _MAX_STEP_DEG:
        raise InputError(
            f"its phase turns by {step_deg:.0f}° between the points around the carrier; sweep finer"
        )
    magnitude, phase = (np.interp(carrier_hz, frequencies_hz, part) for part in (np.abs(values), phases))
    return complex(magnitude * np.exp(1j * phase))


def cell_tables(readings: Sequence[Reading], code_rule: str | float = "auto") -> tuple[CellTable, ...]:
    """One table, or one for each layer if the readings name layers."""
    by_layer = _numbered(readings, "layer", MAX_LAYERS)
    return tuple(_table(own, code_rule) for own in by_layer)


def _numbered(readings: Iterable[Reading], what: str, limit: int) -> list[list[Reading]]:
    """Group by layer or by atom. They may count from 0 or from 1, but none may be missing."""
    groups: dict[int | None, list[Reading]] = defaultdict(list)
    for reading in readings:
        groups[getattr(reading, what)].append(reading)
    numbers = sorted(number for number in groups if number is not None)
    if None in groups and numbers:
        raise InputError(f"{groups[None][0].source} names no {what}, but {groups[numbers[0]][0].source} does")
    if len(groups) == 1:
        return list(groups.values())
    if not numbers or numbers[-1] > limit:
        raise InputError(f"there must be readings for 1 to {limit} {what}s")
    if missing := set(range(1, numbers[-1])) - set(numbers):
        raise InputError(f"there are readings for {what} {numbers[-1]}, but none for {what} {min(missing)}")
    return [groups[number] for number in numbers]


def _table(readings: list[Reading], code_rule: str | float) -> CellTable:
    atoms = [_by_control(own) for own in _numbered(readings, "atom", MAX_ATOMS)]
    controls = sorted({reading.control for reading in readings})
    for own in atoms:
        if missing := set(controls) - set(own):
            atom = next(iter(own.values())).atom
            raise InputError(f"atom {atom} has no reading for control {min(missing):g}, which others have")
    given = [{own[control].code for own in atoms} for control in controls]
    if any(len(codes) > 1 for codes in given) or (
        None in set().union(*given) and len(set().union(*given)) > 1
    ):
        raise InputError("within a layer, each control value needs one code")
    codes = [codes.pop() for codes in given]
    return CellTable(
        controls=np.array(controls),
        codes=board_codes(np.array(controls), code_rule)
        if None in codes
        else board_codes(np.array(codes), 1),
        responses=np.array([[own[control].response for control in controls] for own in atoms]),
    )


def _by_control(readings: list[Reading]) -> dict[float, Reading]:
    found: dict[float, Reading] = {}
    for reading in readings:
        first = found.setdefault(reading.control, reading)
        if first.response != reading.response:
            raise InputError(
                f"{first.source} and {reading.source} differ, but both are control {first.control:g}"
            )
    return found
