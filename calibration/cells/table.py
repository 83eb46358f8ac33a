"""What a cell does to a wave for each value of its control."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model import Complex, Geometry, InputError, Real, States
from ...model.limits import MAX_STATES

_MAX_CODE = 65535  # codes have 16 bits
_MAX_CODE_ROUNDING = 0.1  # of a step
# Outside −120 to +60 dB, the strongest response is no measurement of a cell.
_MIN_AMPLITUDE = 1e-6
_MAX_AMPLITUDE = 1e3
_SAME_RESPONSE = 1e-6  # relative to the strongest

# Past these, a table draws a warning.
_LEAST_COVERAGE_DEG = 45
# A passive cell shows a little gain from the ripple of a measurement.
RIPPLE_DB = 0.5
_LEAST_GAIN_DB = -30
# A step this many times the usual one has room for a missing control value.
_GAP_STEPS = 1.5


@dataclass(frozen=True, eq=False)
class CellTable:
    """The measured states of one layer, by ascending control value.

    controls: (S,) in the lab's own unit. codes: (S,), what the layer's controller is sent.
    responses: (1, S) if all atoms are alike, otherwise (M, S).
    """

    controls: Real
    codes: States
    responses: Complex

    def __post_init__(self) -> None:
        count = len(self.controls)
        if not 2 <= count <= MAX_STATES:
            raise InputError(f"a cell table needs 2 to {MAX_STATES} control values, and this one has {count}")
        if len(set(self.codes.tolist())) != count:
            raise InputError("two control values have the same code")
        level = np.abs(self.responses).max()
        if not _MIN_AMPLITUDE <= level <= _MAX_AMPLITUDE:
            advice = "; if this S-parameter was not measured, choose another with --parameter"
            raise InputError(
                f"the strongest response has a magnitude of {level:.3g}, which no cell has"
                + (advice if level < 1 else "")
            )
        if np.abs(self.responses - self.responses[:, :1]).max() <= _SAME_RESPONSE * level:
            raise InputError(
                f"every control value has the same response, near {20 * np.log10(level):.0f} dB; "
                "if this is the wrong S-parameter, choose another with --parameter"
            )

    @property
    def mean_response(self) -> Complex:
        return self.responses.mean(axis=0)

    @property
    def coverage_deg(self) -> float:
        """A full turn less the widest gap between the states' phases."""
        return _coverage_deg(self.mean_response)


def cell_warnings(table: CellTable) -> list[str]:
    """What no tunable, passive cell does, so that the files were most likely misread."""
    found = []
    # Atoms may each have a phase of their own, which must not cancel in their mean.
    aligned = table.responses * np.exp(-1j * np.angle(table.responses[:, :1]))
    coverage_deg = _coverage_deg(aligned.mean(axis=0))
    strongest_db = 20 * np.log10(np.abs(table.responses).max())
    if coverage_deg < _LEAST_COVERAGE_DEG:
        found.append(
            f"the states cover only {coverage_deg:.1f}° of phase; check that the control is what tunes the "
            "cell, that the S-parameter is the right one, and that no radians were taken for degrees"
        )
    if strongest_db > RIPPLE_DB:
        found.append(
            f"the gain reaches {strongest_db:+.1f} dB, which no passive cell has; check that it is no loss "
            "written as a positive number, and check its unit and --reference"
        )
    if strongest_db < _LEAST_GAIN_DB:
        found.append(
            f"even the strongest state has only {strongest_db:.0f} dB; if this is a cross-polar or blocked "
            "path, choose another with --parameter; if it is the set-up's loss, give --reference"
        )
    return found


def code_warning(table: CellTable) -> str | None:
    """Gaps, which make it doubtful that `board_codes` with the rule "auto" has found the boards' codes."""
    steps = np.diff(table.controls)
    widest = np.argmax(steps)
    gap = f"from {table.controls[widest]:g} to {table.controls[widest + 1]:g}"
    if (np.diff(table.codes) > 1).any():
        return (
            f"the boards are sent the control values as codes, with gaps such as {gap}; "
            "give --codes 1 if that is right, or else --codes rank, --codes STEP or --radix"
        )
    if steps[widest] > _GAP_STEPS * np.median(steps):
        return (
            f"the codes count the control values, which have a gap {gap}: if a sweep is missing there, every "
            "later code is wrong; give --codes STEP, or --codes rank if the count is right"
        )
    return None


def _coverage_deg(responses: Complex) -> float:
    phases = np.sort(np.angle(responses, deg=True))
    return float(360 - np.diff(phases, append=phases[0] + 360).max())


def board_codes(controls: Real, rule: str | float = "auto") -> States:
    """The code for each of the ascending control values.

    "rank" counts them from 0, and a number is the control's step per code. "auto" takes whole numbers
    as codes already, and ranks anything else.
    """
    whole = (controls == np.round(controls)).all() and 0 <= controls.min() <= controls.max() <= _MAX_CODE
    if rule == "rank" or (rule == "auto" and not whole):
        return np.arange(len(controls), dtype=np.uint16)
    step = 1.0 if rule == "auto" else float(rule)
    codes = np.round(controls / step)
    wrong = (np.abs(controls / step - codes) > _MAX_CODE_ROUNDING) | (codes < 0) | (codes > _MAX_CODE)
    if wrong.any():
        raise InputError(
            f"control {controls[wrong][0]:g} is not a code from 0 to {_MAX_CODE} in steps of {step:g}"
        )
    return codes.astype(np.uint16)


def stack_table(tables: Sequence[CellTable], geometry: Geometry) -> tuple[Complex, States]:
    """A stack's `table` and `codes`, from one table for all layers or from one for each."""
    if len(tables) not in (1, geometry.layers):
        raise InputError(f"it has cell tables for {len(tables)} layers, but layers = {geometry.layers}")
    count = max(len(table.controls) for table in tables)
    responses = np.empty((geometry.layers, geometry.atom_count, count), np.complex128)
    codes = np.empty((geometry.layers, count), np.uint16)
    for layer in range(geometry.layers):
        table = tables[layer % len(tables)]
        if len(table.responses) not in (1, geometry.atom_count):
            raise InputError(
                f"it has cell tables for {len(table.responses)} atoms, but atoms = {list(geometry.atoms)}"
            )
        # A layer with fewer states than the others repeats its own.
        repeated = np.arange(count) % len(table.controls)
        responses[layer] = table.responses[:, repeated]
        codes[layer] = table.codes[repeated]
    return responses, codes
