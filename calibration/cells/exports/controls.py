"""Finding what a table's traces were swept over: the control, and the layer, the atom and the code."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ....model import InputError, Real
from ..account import Account
from ..readings import NOT_GIVEN
from .choices import Choices
from .headings import CONTROL_ROLES, heading, is_called
from .labels import Label, label_values, variable_label
from .names import controls_in_names, places_in_name
from .sheet import WORKSHEET
from .traces import NO_COLUMN, Layout, Trace, listed, stop_or_warn

# What tells a trace's rows apart, such as "control" and "layer": a value for each row, or one for all.
Keys = dict[str, Real]

KEY_NAMES = ("control", "layer", "atom", "code")

_MAX_COUNT = 1e6  # far above any code, layer or atom
_is_bare_or_in_hertz = re.compile(r"(?i)\+?[\d.,]+(?:e[-+]?\d+)? ?(?:[kmgt]?hz)?").fullmatch
# f, f0, f_c, fres, frq, Frequenz, fréquence: a frequency perhaps, but F may be farads and fc a chamfer.
_may_be_frequency = re.compile(r"(?i)\$?f(?:_?(?:\d|c|r|res)|r[eé]?[qck]\w*)?(?![^\W_])").match


def trace_keys(traces: Sequence[Trace], choices: Choices, account: Account, with_control: bool) -> list[Keys]:
    """The control, code, layer and atom of each trace."""
    names = _control_names(traces, choices) if with_control else [None] * len(traces)
    for trace, name in zip(traces, names, strict=True):
        _doubt_missing_frequency(trace, name, choices, account)
    if not with_control:
        return [dict.fromkeys(KEY_NAMES, np.array(NOT_GIVEN, float)) for _ in traces]
    _check_gain_is_absent(traces, names, choices)
    columns = {
        role: [_column_for(role, trace, name) for trace, name in zip(traces, names, strict=True)]
        for role in ("code", "layer", "atom")
    }

    # The radix is that of the codes, where they have a column of their own.
    has_codes = any(columns["code"])
    if any(names):
        controls = _values("control", traces, names, None if has_codes else choices.radix, account)
    else:
        paths = list(dict.fromkeys(trace.sheet.path for trace in traces))
        by_path = dict(zip(paths, controls_in_names(paths, choices, account), strict=True))
        controls = [np.array(by_path[trace.sheet.path]) for trace in traces]
    codes = _values("code", traces, columns["code"], choices.radix, account)
    for trace, *taken in zip(traces, names, *columns.values(), strict=True):
        if unread := [name for name in trace.layout.variables if name not in taken]:
            account.note("unread", listed(unread))
    layers, atoms = (_layers_or_atoms(what, traces, columns[what], account) for what in ("layer", "atom"))
    return [
        {"control": control, "code": code, "layer": layer, "atom": atom}
        for control, code, layer, atom in zip(controls, codes, layers, atoms, strict=True)
    ]


def role_of(name: str, trace: Trace) -> str | None:
    """Of a variable, be it a column or one that holds for the whole trace."""
    column = trace.layout.variables.get(name)
    role = (heading(name) if column is None else trace.layout.headings[column]).role
    return role if role in (*CONTROL_ROLES, "layer", "atom", "repeat") else None


def _variable_names(trace: Trace) -> list[str]:
    return [*trace.layout.variables, *trace.variables]


def _is_fixed(name: str, choices: Choices) -> bool:
    return any(is_called(name, fixed) for fixed in choices.where)


def _control_names(traces: Sequence[Trace], choices: Choices) -> list[str | None]:
    """For each trace, the variable that is the control. All are None if the files' names give it."""
    if wanted := choices.columns.get("control"):
        return [_chosen_control(trace, wanted) for trace in traces]
    varying = _varying(traces)
    names = [_evident_control(trace, varying) for trace in traces]
    is_named = all(name and role_of(name, trace) for name, trace in zip(names, traces, strict=True))
    if choices.control_pattern and not (is_named and varying.issuperset(names)):
        return [None] * len(traces)
    if all(names):
        return names
    lacking = traces[names.index(None)]
    if any(names) or len({trace.sheet.path for trace in traces}) == 1:
        held = listed([*lacking.sheet.header, *lacking.variables])
        raise InputError(
            f"{lacking.sheet.path}: it has no control among {held}; "
            "name one with --control, or give one file for each control value"
        )
    return names


def _chosen_control(trace: Trace, wanted: str) -> str:
    for name, column in trace.layout.variables.items():
        if str(column + 1) == wanted or is_called(name, wanted):
            return name
    # Variables may differ in case alone.
    for name in sorted(trace.variables, key=lambda name: name != wanted):
        if is_called(name, wanted):
            return name
    raise InputError(
        f"{trace.sheet.path}: --control {wanted} is none of its variables, {listed(_variable_names(trace))}"
    )


def _varying(traces: Sequence[Trace]) -> set[str | None]:
    """The variables that have more than one value, and so could be the control."""
    values = defaultdict(set)
    varying = set()
    for trace in traces:
        for name, value in trace.variables.items():
            values[name].add(value)
    for layout, trace in {trace.layout: trace for trace in traces}.items():
        for name, column in layout.variables.items():
            is_named = role_of(name, trace) in CONTROL_ROLES
            if is_named:
                values[name].add(layout.sheet.cell(column, 0))
            # What changes along a single sweep is measured, and was not set.
            if layout.sheet.varies(column) and (is_named or not _is_one_sweep(layout)):
                varying.add(name)
    return varying | {name for name, own in values.items() if len(own) > 1}


def _is_one_sweep(layout: Layout) -> bool:
    """Whether the first frequency never comes again."""
    if not layout.frequencies:
        return False
    first, _, rest = layout.sheet.columns[layout.frequencies[0]].partition("\n")
    return f"\n{first}\n" not in f"\n{rest}\n"


def _evident_control(trace: Trace, varying: set[str | None]) -> str | None:
    """The one variable that varies, where one that is named as a control goes before the others."""
    by_role = defaultdict(list)
    for name in _variable_names(trace):
        if name in varying:
            by_role[role_of(name, trace)].append(name)
    for role in (*CONTROL_ROLES, None):
        # Worksheets hold the control only if nothing in them does.
        names = [name for name in by_role[role] if name != WORKSHEET] or by_role[role]
        if len(names) > 1:
            raise InputError(
                f"{trace.sheet.path}: which of {listed(names)} is the control? Say so with --control, "
                "and fix any other that is swept with --where NAME=VALUE"
            )
        if names:
            return names[0]
    return next((name for name in trace.layout.variables if role_of(name, trace) in CONTROL_ROLES), None)


def _doubt_missing_frequency(trace: Trace, control: str | None, choices: Choices, account: Account) -> None:
    """A trace with no frequency is taken to be at the carrier, unless a variable could be its frequency."""
    if trace.layout.frequencies or trace.heading.frequency_hz or "frequency" in choices.columns:
        return
    for name in _variable_names(trace):
        if _is_fixed(name, choices) or role_of(name, trace) or heading(name).unit:
            continue
        column = trace.layout.variables.get(name)
        first_value = trace.variables[name] if column is None else trace.sheet.cell(column, 0)
        if not _is_bare_or_in_hertz(first_value):
            continue
        if column is None:
            if_frequency = f"--where {name}=VALUE to keep the carrier's"
        else:
            if_frequency = f"--frequency {column + 1}"
        if name == control and "control" not in choices.columns:
            raise InputError(
                f"{trace.sheet.path}: is {name[:60]!r} the control or the frequency? "
                f"Give --control {name[:60]!r}, or else {if_frequency}"
            )
        if name != control and _may_be_frequency(name):
            stop_or_warn(
                trace,
                f"is {name[:60]!r} the frequency?",
                "It was left unread, and the values were taken to be at the carrier.",
                f"Give {if_frequency} if it is, and --frequency {NO_COLUMN} if not",
                account,
            )


def _check_gain_is_absent(traces: Sequence[Trace], controls: Sequence[str | None], choices: Choices) -> None:
    """A table may leave out the gain, but not under a heading that says nothing."""
    if choices.columns.get("gain") == NO_COLUMN:
        return
    with_gain = {trace.layout for trace in traces if trace.heading.role != "phase"}
    with_phase = {trace.layout for trace in traces if trace.heading.role == "phase"}
    if with_gain - with_phase:  # the gains are in sheets of their own
        return
    for trace, control in zip(traces, controls, strict=True):
        if trace.layout in with_gain:
            continue
        with_gain.add(trace.layout)
        for name, column in trace.layout.variables.items():
            is_explained = name == control or _is_fixed(name, choices) or role_of(name, trace)
            if not is_explained and trace.sheet.varies(column):
                raise InputError(
                    f"{trace.sheet.path}: it has no gain column; if that is {name[:60]!r}, "
                    f"give it with --gain, and otherwise give --gain {NO_COLUMN}"
                )


def _column_for(role: str, trace: Trace, control: str | None) -> str | None:
    names = [name for name in trace.layout.variables if name != control and role_of(name, trace) == role]
    if len(names) > 1:
        raise InputError(
            f"{trace.sheet.path}: both {names[0]!r} and {names[1]!r} look like the {role}; keep one"
        )
    return names[0] if names else None


def _values(
    topic: str, traces: Sequence[Trace], names: Sequence[str | None], radix: int | None, account: Account
) -> list[Real]:
    """For each trace, the values of the variable that `names` has for it."""
    sources: dict[Label, str] = {}

    @cache
    def labelled(layout: Layout, name: str) -> tuple[list[Label], np.ndarray]:
        column = layout.variables[name]
        texts, indices = layout.sheet.labels(column)
        labels = [Label(text, layout.headings[column].unit_as("control") or "") for text in texts]
        for label, row in zip(labels, texts.values(), strict=True):
            sources.setdefault(label, layout.sheet.where(column, row))
        account.note(topic, f"the column {name!r}")
        return labels, indices

    for trace, name in zip(traces, names, strict=True):
        if name in trace.layout.variables:
            labelled(trace.layout, name)
            if radix is None and heading(name).is_hexadecimal:
                radix = 16
        elif name:
            sources.setdefault(
                variable_label(trace.variables[name]), f"{trace.sheet.path}: the variable {name}"
            )
            account.note(topic, f"the variable {name}")
    values = label_values(sources, radix, account, topic) if sources else {}
    if topic == "code":
        _check_counts(np.array(list(values.values())), lambda index: sources[list(values)[index]])

    @cache
    def column_values(layout: Layout, name: str) -> Real:
        labels, indices = labelled(layout, name)
        return np.array([values[label] for label in labels])[indices]

    def of(trace: Trace, name: str | None) -> Real:
        if name in trace.layout.variables:
            return column_values(trace.layout, name)
        return np.array(values[variable_label(trace.variables[name])] if name else NOT_GIVEN, np.float64)

    return list(map(of, traces, names))


def _check_counts(values: Real, where: Callable[[int], str]) -> None:
    wrong = (values != values.round()) | (values < 0) | (values >= _MAX_COUNT)
    if wrong.any():
        first = int(np.argmax(wrong))
        raise InputError(f"{where(first)} is {values[first]:g}, expected a count from 0 or 1")


def _layers_or_atoms(
    what: str, traces: Sequence[Trace], names: Sequence[str | None], account: Account
) -> list[Real]:
    """The layer or the atom of each trace: from a column, or else from the files' names if all have it."""
    if not any(names):
        in_names = {path: places_in_name(path).get(what) for path in {trace.sheet.path for trace in traces}}
        if None not in in_names.values():
            account.note(what, "from the files' names")
            return [np.array(in_names[trace.sheet.path], np.float64) for trace in traces]

    @cache
    def counts(layout: Layout, name: str) -> Real:
        column = layout.variables[name]
        values = layout.sheet.numbers(column)
        _check_counts(values, lambda row: layout.sheet.where(column, row))
        account.note(what, f"the column {name!r}")
        return values

    absent = np.array(NOT_GIVEN, np.float64)
    return [counts(trace.layout, name) if name else absent for trace, name in zip(traces, names, strict=True)]
