"""Finding what a table's traces were swept over: the control, and the code, the layer and the atom."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ....model import InputError, Real
from ..readings import KEYS, NOT_GIVEN
from ..report import ReadReport
from .headings import CONTROL_ROLES, heading
from .labels import Label, label_values
from .names import controls_in_names, places_in_names
from .options import NO_COLUMN, ReadOptions
from .sheet import WORKSHEET, Column, called, listed
from .traces import Trace

# Of the variables that vary, the control is the one whose role comes first here.
_CONTROL_ORDER = (*CONTROL_ROLES, None, "index")
_MAX_COUNT = 1e6  # far above any code, layer or atom
_is_bare_or_in_hertz = re.compile(r"(?i)\+?[\d.,]+(?:e[-+]?\d+)? ?(?:[kmgt]?hz)?").fullmatch
# f, f0, f_c, fres, frq, Frequenz, fréquence: a frequency perhaps, but F may be farads and fc a chamfer.
_may_be_frequency = re.compile(r"(?i)\$?f(?:_?(?:\d|c|r|res)|r[eé]?[qck]\w*)?(?![^\W_])").match


def trace_keys(
    traces: Sequence[Trace], options: ReadOptions, report: ReadReport, with_control: bool
) -> dict[str, list[Real]]:
    """For each of KEYS and each trace, a value for every row, or one for all."""
    controls = _controls(traces, options) if with_control else [None] * len(traces)
    for trace, control in zip(traces, controls, strict=True):
        _ask_for_frequency(trace, control, options, report)
    if not with_control:
        return dict.fromkeys(KEYS, [np.array(NOT_GIVEN, np.float64)] * len(traces))
    _ask_for_gain(traces, controls, options)
    sources = {key: [_column_for(key, *pair) for pair in zip(traces, controls, strict=True)] for key in KEYS}
    for trace, *taken in zip(traces, *sources.values(), strict=True):
        if unread := [each.name for each in trace.variables if each.number and each not in taken]:
            report.note("unread", listed(unread))

    # --radix is that of the codes, where they have a column of their own.
    radices = {"control": None if any(sources["code"]) else options.radix, "code": options.radix}
    keys = {key: _values(key, sources[key], radices.get(key, 10), report) for key in KEYS}

    # What no column or variable gives, the files' names may.
    paths = list(dict.fromkeys(trace.path for trace in traces))
    in_names = {key: own for key, own in places_in_names(paths).items() if NOT_GIVEN not in own}
    if not any(controls):
        in_names["control"] = controls_in_names(paths, options, report)
    for key, own in in_names.items():
        if not any(sources[key]):
            by_path = dict(zip(paths, own, strict=True))
            keys[key] = [np.array(by_path[trace.path], np.float64) for trace in traces]
            if key != "control":
                report.note(key, "from the files' names")
    return keys


def _controls(traces: Sequence[Trace], options: ReadOptions) -> list[Column | None]:
    """For each trace, the variable that is the control. All are None if the files' names give it."""
    if wanted := options.columns.get("control"):
        for trace in traces:
            if not called(trace.variables, wanted):
                names = listed(variable.name for variable in trace.variables)
                raise InputError(f"{trace.path}: --control {wanted} is none of its variables, {names}")
        return [called(trace.variables, wanted)[0] for trace in traces]
    swept = _swept(traces)
    controls = [_evident_control(trace, swept) for trace in traces]
    is_named = all(each and each.role in CONTROL_ROLES and each.name in swept for each in controls)
    if options.control_pattern and not is_named:
        return [None] * len(traces)
    if not all(controls) and (any(controls) or len({trace.path for trace in traces}) == 1):
        lacking = traces[controls.index(None)]
        held = listed([*lacking.column.sheet.header, *(variable.name for variable in lacking.variables)])
        raise InputError(
            f"{lacking.path}: it has no control among {held}; "
            "name one with --control, or give one file for each control value"
        )
    return controls


def _swept(traces: Sequence[Trace]) -> set[str]:
    """The names of the variables that were set to more than one value."""
    firsts = defaultdict(set)
    swept = set()
    for variable, frequencies in {
        each: trace.frequencies for trace in traces for each in trace.variables
    }.items():
        is_named = variable.role in CONTROL_ROLES
        if is_named or not variable.number:
            firsts[variable.name].add(variable.cell(0))
        # What changes along a single sweep of the frequency was measured, and not set.
        if variable.varies and (is_named or frequencies is None or frequencies.first_recurs):
            swept.add(variable.name)
    return swept | {name for name, values in firsts.items() if len(values) > 1}


def _evident_control(trace: Trace, swept: set[str]) -> Column | None:
    for role in _CONTROL_ORDER:
        found = [each for each in trace.variables if each.role == role and each.name in swept]
        # Worksheets hold the control only if nothing in them does.
        found = [each for each in found if each.name != WORKSHEET] or found
        if len(found) > 1:
            raise InputError(
                f"{trace.path}: which of {listed(each.name for each in found)} is the control? "
                "Say so with --control, and fix any other that is swept with --where NAME=VALUE"
            )
        if found:
            return found[0]
    return next((each for each in trace.variables if each.number and each.role in CONTROL_ROLES), None)


def _unexplained(trace: Trace, options: ReadOptions) -> list[Column]:
    """The variables that have no role, and that --where has not fixed."""
    fixed = [variable for name in options.where for variable in called(trace.variables, name)]
    return [variable for variable in trace.variables if variable.role is None and variable not in fixed]


def _ask_for_frequency(
    trace: Trace, control: Column | None, options: ReadOptions, report: ReadReport
) -> None:
    """A trace with no frequency is taken to be at the carrier, unless a variable could be its frequency."""
    if trace.frequencies or trace.column.heading.frequency_hz or "frequency" in options.columns:
        return
    for variable in [
        *_unexplained(trace, options),
        *([control] if control and control.role == "index" else []),
    ]:
        if heading(variable.name).unit or not _is_bare_or_in_hertz(variable.cell(0)):
            continue
        name = repr(variable.name[:60])
        option = f"--frequency {variable.number}"
        if not variable.number:
            option = f"--where {variable.name}=VALUE to keep the carrier's"
        if variable is control and "control" not in options.columns:
            raise InputError(
                f"{trace.path}: is {name} the control or the frequency? "
                f"Give --control {name}, or else {option}"
            )
        if variable is not control and _may_be_frequency(variable.name):
            trace.ask(
                f"is {name} the frequency?",
                "It was left unread, and the values were taken to be at the carrier.",
                f"Give {option} if it is, and --frequency {NO_COLUMN} if not",
                report,
            )


def _ask_for_gain(traces: Sequence[Trace], controls: Sequence[Column | None], options: ReadOptions) -> None:
    """A table may leave out the gain, unless an unexplained column could be it."""
    with_gain = {trace.column.sheet for trace in traces if trace.column.role != "phase"}
    with_phase = {trace.column.sheet for trace in traces if trace.column.role == "phase"}
    if options.columns.get("gain") == NO_COLUMN or with_gain - with_phase:  # gains in sheets of their own
        return
    for trace, control in zip(traces, controls, strict=True):
        for variable in _unexplained(trace, options) if trace.column.sheet not in with_gain else ():
            if variable is not control and variable.varies and not _counts_rows(variable):
                raise InputError(
                    f"{trace.path}: it has no gain column; if that is {variable.name[:60]!r}, "
                    f"give it with --gain, and otherwise give --gain {NO_COLUMN}"
                )
        with_gain.add(trace.column.sheet)


def _counts_rows(column: Column) -> bool:
    """Whether it is a first column of 0, 1, 2, … or of 1, 2, 3, …"""
    rows = len(column.sheet.lines)
    counts = ("\n".join(map(str, range(first, first + rows))) for first in (0, 1))
    return column.number == 1 and rows > 2 and column.text in counts


def _column_for(key: str, trace: Trace, control: Column | None) -> Column | None:
    if key == "control":
        return control
    found = [each for each in trace.variables if each.number and each.role == key and each is not control]
    if len(found) > 1:
        raise InputError(
            f"{trace.path}: both {found[0].name!r} and {found[1].name!r} look like the {key}; keep one"
        )
    return found[0] if found else None


def _values(key: str, columns: Sequence[Column | None], radix: int | None, report: ReadReport) -> list[Real]:
    """The numbers in these columns, which are read together. NOT_GIVEN stands for a missing column."""
    labels = {}
    places: dict[Label, str] = {}
    for column in filter(None, dict.fromkeys(columns)):
        unit = column.heading.unit_as("control") if column.number else None
        labels[column] = [Label(text, unit or "") for text in column.labels[0]]
        for label, row in zip(labels[column], column.labels[0].values(), strict=True):
            places.setdefault(label, column.where(row))
        report.note(key, f"the column {column.name!r}" if column.number else f"the variable {column.name}")
        if radix is None and column.number and column.heading.says("hex hexadecimal"):
            radix = 16
    values = label_values(places, radix, report, key) if places else {}
    for label, value in values.items():
        if key != "control" and not (value.is_integer() and 0 <= value < _MAX_COUNT):
            raise InputError(f"{places[label]} is {value:g}, expected a count from 0 or 1")
    by_column: dict[Column | None, Real] = {None: np.array(NOT_GIVEN, np.float64)}
    for column, own in labels.items():
        by_label = np.array([values[label] for label in own])
        by_column[column] = by_label[column.labels[1]] if column.number else by_label.reshape(())
    return [by_column[column] for column in columns]
