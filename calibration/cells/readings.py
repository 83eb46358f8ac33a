"""From single readings of cells, whichever kind of file held them, to cell tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...model import Complex, InputError, Real
from ...model.limits import MAX_ATOMS, MAX_LAYERS
from .report import ReadReport
from .sweeps import Indices, group_numbers
from .table import CellTable, board_codes, cell_warnings, code_warning

# What tells readings apart.
KEYS = ("control", "layer", "atom", "code")
NOT_GIVEN = -1
# How far a repeat may lie from its mean, over the strongest response: about 6° or 0.8 dB.
_MAX_SCATTER = 0.1
_MAX_COMPARED_REPEATS = 32


@dataclass(frozen=True, eq=False)
class Readings:
    """Cells' responses at the carrier.

    keys: for each of KEYS, its value in each reading, or NOT_GIVEN.
    origin: for messages, where a reading was found and whatever else the file says of it, such as an angle.
    """

    keys: Mapping[str, Real]
    response: Complex
    origin: Callable[[int], tuple[str, Mapping[str, str]]]

    def source(self, index: int) -> str:
        return self.origin(index)[0]


def cell_tables(
    readings: Readings, report: ReadReport, code_rule: str | float = "auto", average: bool = False
) -> tuple[CellTable, ...]:
    """One table, or one for each layer if the readings name layers.

    Repeated sweeps that agree are averaged. With `average`, so are any other readings of one control value.
    """
    layers = _ranks(readings, np.arange(len(readings.response)), "layer", MAX_LAYERS)
    tables = []
    for layer in range(layers.max() + 1):
        rows = np.flatnonzero(layers == layer)
        table = _table(readings, rows, code_rule, average, report)
        warnings = cell_warnings(table)
        if code_rule == "auto" and readings.keys["code"][rows[0]] == NOT_GIVEN:
            warnings += filter(None, [code_warning(table)])
        for warning in warnings:
            report.warn(f"layer {layer + 1}: {warning}" if layers.any() else warning)
        tables.append(table)
    return tuple(tables)


def _ranks(readings: Readings, rows: Indices, what: str, limit: int) -> Indices:
    """The layer or atom of each row, from 0. Files may count from 0 or from 1, but none may be missing."""
    numbers, first, ranks = np.unique(readings.keys[what][rows], return_index=True, return_inverse=True)
    if len(numbers) == 1:
        return ranks
    if numbers[0] == NOT_GIVEN:
        without, given = (readings.source(row) for row in rows[first[:2]])
        raise InputError(f"{without} names no {what}, but {given} does")
    if numbers[-1] > limit:
        raise InputError(f"there must be readings for 1 to {limit} {what}s")
    if missing := set(range(1, int(numbers[-1]))) - set(numbers.tolist()):
        raise InputError(f"there are readings for {what} {numbers[-1]:g}, but none for {what} {min(missing)}")
    return ranks


def _table(
    readings: Readings, rows: Indices, code_rule: str | float, average: bool, report: ReadReport
) -> CellTable:
    atoms = _ranks(readings, rows, "atom", MAX_ATOMS)
    controls, first, states = np.unique(
        readings.keys["control"][rows], return_index=True, return_inverse=True
    )
    cells = group_numbers(atoms, states)
    if cells.max() + 1 < (atoms.max() + 1) * len(controls):
        counts = np.bincount(atoms[np.unique(cells, return_index=True)[1]])
        own = rows[atoms == np.argmin(counts)]
        missing = np.setdiff1d(controls, readings.keys["control"][own])[0]
        atom = readings.keys["atom"][own[0]]
        raise InputError(f"atom {atom:g} has no reading for control {missing:g}, which others have")
    responses = _averaged(readings, rows, cells, average, report).reshape(-1, len(controls))

    codes = readings.keys["code"][rows[first]]
    given = codes != NOT_GIVEN
    if (readings.keys["code"][rows] != codes[states]).any() or given.any() != given.all():
        raise InputError("within a layer, each control value needs one code")
    codes = board_codes(codes, 1) if given.all() else board_codes(controls, code_rule)
    if not given.all():
        report.note("code", _code_origin(code_rule, np.array_equal(codes, controls)))
    return CellTable(controls, codes, responses)


def _code_origin(code_rule: str | float, same_as_controls: bool) -> str:
    if same_as_controls:
        return "the control value itself"
    return (
        "the control value's rank" if isinstance(code_rule, str) else f"the control value over {code_rule:g}"
    )


def _averaged(readings: Readings, rows: Indices, cells: Indices, forced: bool, report: ReadReport) -> Complex:
    """One response for each cell, which is an atom at a control value. `cells` has that of each row."""
    responses = readings.response[rows]
    _, first, counts = np.unique(cells, return_index=True, return_counts=True)
    differs = responses != responses[first][cells]
    if not differs.any():
        return responses[first]

    # The mean of the magnitudes, since a drifting phase would shrink the mean of the complex values.
    total = np.bincount(cells, responses.real) + 1j * np.bincount(cells, responses.imag)
    means = np.bincount(cells, np.abs(responses)) / counts * np.exp(1j * np.angle(total))
    scatter = np.abs(responses - means[cells]) / np.abs(means).max()
    worst = np.flatnonzero(cells == cells[np.argmax(np.where(differs, scatter, -1))])
    if not forced:
        # One repeat among single readings is more likely a mistyped control value than a second sweep.
        are_sweeps = 2 * np.count_nonzero(counts > 1) >= len(counts) and scatter.max() <= _MAX_SCATTER
        others = rows[worst[differs[worst]]][:_MAX_COMPARED_REPEATS]
        _check_repeats(readings, int(rows[worst[0]]), others, bool(are_sweeps))
    report.note(
        "repeats",
        f"up to {counts.max()} readings of a control value are averaged, "
        f"and lie within {scatter.max():.1%} of their mean",
    )
    return np.asarray(means, np.complex128)


def _check_repeats(readings: Readings, first: int, others: Indices, are_sweeps: bool) -> None:
    source, variables = readings.origin(first)
    control = f"control {readings.keys['control'][first]:g}"
    for other in others:
        for name, value in readings.origin(other)[1].items():
            if variables.get(name, value) != value:
                raise InputError(
                    f"{control} was read at {name} = {variables[name]} and at {name} = {value}; choose with "
                    f"--where '{name}={variables[name]}', or give --average if they are repeats"
                )
    if not are_sweeps:
        furthest = others[np.argmax(np.abs(readings.response[others] - readings.response[first]))]
        raise InputError(
            f"{source} and {readings.source(furthest)} differ, but both are {control}; give --average if "
            "they are repeats, or else see --control, --control-pattern and --frequency"
        )
