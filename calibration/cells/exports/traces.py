"""Picking the columns that hold the wanted response. Each is a trace: a gain, a phase or a part."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ....drivers.text import naming
from ....model import InputError
from ..account import Account
from .choices import Choices
from .headings import CONTROL_ROLES, RESPONSE_ROLES, Heading, entry_named, heading, is_called
from .sheet import Sheet

NO_COLUMN = "none"
_MAX_LISTED = 8  # names in a message
_is_formula = re.compile(r"\w\(St?\(").search  # dB(S(2,1)), as from HFSS or ADS


@dataclass(frozen=True, eq=False)
class Layout:
    """A sheet with what its columns hold.

    frequencies: the columns with frequencies. Some analysers write one before each trace.
    variables: the columns that hold no frequency and no measured quantity, by their headings.
    """

    sheet: Sheet
    headings: Sequence[Heading]
    frequencies: Sequence[int]
    variables: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Trace:
    """One column with a part of the response. `variables` hold for all of it."""

    layout: Layout
    column: int
    variables: Mapping[str, str]

    @property
    def sheet(self) -> Sheet:
        return self.layout.sheet

    @property
    def heading(self) -> Heading:
        return self.layout.headings[self.column]

    @property
    def frequency_column(self) -> int | None:
        columns = self.layout.frequencies
        return max((column for column in columns if column < self.column), default=min(columns, default=None))


def listed(names: Sequence[str]) -> str:
    shown = [repr(name[:60]) for name in names[:_MAX_LISTED]]
    return ", ".join(shown + ["…"] * (len(names) > _MAX_LISTED))


def stop_or_warn(trace: Trace, question: str, assumption: str, advice: str, account: Account) -> None:
    """For a heading with two readings.

    A table with a column named as the control is the documented plain form, which scripts rely on, so it is
    read with a warning. Any other stops.
    """
    if not any(each.role in CONTROL_ROLES for each in trace.layout.headings):
        raise InputError(f"{trace.sheet.path}: {question} {advice}")
    account.warn(f"{trace.sheet.path}: {question} {assumption} {advice}")


def find_traces(sheets: Sequence[Sheet], choices: Choices, account: Account) -> list[Trace]:
    """The traces of the wanted S-parameter. Sheets that hold only others are left out."""
    headings = [_headings(sheet, choices) for sheet in sheets]
    for role, name in choices.columns.items():
        is_variable = role == "control" or name == NO_COLUMN
        if not is_variable and not any(_called(sheet, name) for sheet in sheets):
            raise InputError(
                f"{sheets[0].path}: --{role} {name} is none of its columns, {listed(sheets[0].header)}"
            )

    traces = []
    entries = _wanted_entries(sheets, headings, choices.parameter)
    for sheet, own in zip(sheets, headings, strict=True):
        with naming(sheet.path):
            found = _traces(sheet, own, entries[sheet.path])
        if not found and not any(each.entry for each in own):
            raise InputError(
                f"{sheet.path}: none of its columns {listed(sheet.header)} is named as a gain or a phase; "
                "give their headings or numbers with --gain and --phase, or with --real and --imaginary"
            )
        if choices.parameter and not entries[sheet.path] and not choices.columns.keys() & RESPONSE_ROLES:
            account.warn(f"the headings name no S-parameter; check that the files hold {choices.parameter}")
        _check_reflection_or_transmission(
            found, entries[sheet.path] or entry_named(choices.parameter or ""), account
        )
        _doubt_admittance(found, choices, account)
        traces += found
    if not traces:
        raise InputError(f"{sheets[0].path}: it has no phase; give its column with --phase")
    return traces


def _called(sheet: Sheet, name: str) -> list[int]:
    """The columns that the user means by a heading or a number."""
    if name.isdecimal():
        return [int(name) - 1] if 1 <= int(name) <= len(sheet.header) else []
    exact = [column for column, text in enumerate(sheet.header) if text == name]
    return exact or [column for column, text in enumerate(sheet.header) if is_called(text, name)]


def _headings(sheet: Sheet, choices: Choices) -> list[Heading]:
    """The headings, with the roles that the user has given to columns, and taken from the others."""
    headings = [heading(text) for text in sheet.header]
    overruled = set(choices.columns) - {"control"}
    if overruled & {"gain", "phase"}:
        overruled |= {"real", "imaginary"}
    headings = [_without_role(each) if each.role in overruled else each for each in headings]
    for role, name in choices.columns.items():
        for column in _called(sheet, name):
            own = heading(sheet.header[column])
            unit = own.unit_as(role)
            headings[column] = replace(own, role=role, unit=unit, entry=None, is_hint=False, reflects=None)
    return headings


def _wanted_entries(
    sheets: Sequence[Sheet], headings: Sequence[Sequence[Heading]], parameter: str | None
) -> dict[Path, str | None]:
    """For each file, the S-parameter to take from it: the user's, or the only one, or else S21."""
    by_path = defaultdict(set)
    for sheet, own in zip(sheets, headings, strict=True):
        by_path[sheet.path].update(each.entry for each in own if each.entry)
    entries = sorted(set().union(*by_path.values()))
    default = entries[0] if len(entries) == 1 else "S21"
    wanted = entry_named(parameter) if parameter else default
    wanted = next((entry for entry in entries if entry.casefold() == wanted.casefold()), wanted)
    for path, own in by_path.items():
        if own and wanted not in own:
            raise InputError(
                f"{path}: it has no column for {wanted}, only for {listed(sorted(own))}; "
                "choose one with --parameter"
            )
    return {path: wanted if own else None for path, own in by_path.items()}


def _traces(sheet: Sheet, headings: Sequence[Heading], entry: str | None) -> list[Trace]:
    # Where the response names its S-parameter, a mere angle, as of incidence, is a variable like any other.
    if any(each.entry and (each.role in ("phase", "real") or _is_formula(each.text)) for each in headings):
        headings = [
            _without_role(each) if each.role == "phase" and each.is_hint else each for each in headings
        ]

    rivals = defaultdict(list)
    for column, each in enumerate(headings):
        if each.role in RESPONSE_ROLES and each.entry in (None, entry):
            rivals[each.role, each.frequency_hz, *each.variables.items()].append(column)
    taken = []
    for (role, *_), columns in rivals.items():
        if role == "gain":
            columns = [column for column in columns if not headings[column].is_return_loss] or columns
            columns = _without_hints(columns, headings)
        if len(columns) > 1:
            first, second = (repr(sheet.header[column][:60]) for column in columns[:2])
            raise InputError(
                f"both {first} and {second} look like the {role}; choose with --{role} and a heading, or "
                f"--{role} {columns[0] + 1} for column {columns[0] + 1}"
            )
        taken += columns

    frequencies = [column for column, each in enumerate(headings) if each.role == "frequency"]
    variables = {}
    for column, each in enumerate(headings):
        if each.role not in (*RESPONSE_ROLES, "frequency", "other"):
            name = each.text or f"column {column + 1}"
            variables[f"{name} (column {column + 1})" if name in variables else name] = column
    layout = Layout(sheet, headings, _without_hints(frequencies, headings), variables)
    return [Trace(layout, column, {**sheet.variables, **headings[column].variables}) for column in taken]


def _without_hints(columns: Sequence[int], headings: Sequence[Heading]) -> Sequence[int]:
    return [column for column in columns if not headings[column].is_hint] or columns


def _without_role(each: Heading) -> Heading:
    """A column that is not what it looked like. A mere angle may still be a variable."""
    is_angle = each.role == "phase" and each.is_hint
    return replace(each, role=None if is_angle else "other", unit=None, entry=None)


def _doubt_admittance(traces: Sequence[Trace], choices: Choices, account: Account) -> None:
    if any(trace.heading.unit == "db" for trace in traces):
        return
    doubtful = [t for t in traces if t.heading.may_be_admittance and t.heading.role not in choices.columns]
    if doubtful:
        options = " ".join(f"--{trace.heading.role} {trace.column + 1}" for trace in doubtful[:2])
        stop_or_warn(
            doubtful[0],
            f"is {doubtful[0].heading.text[:60]!r} part of an admittance, or of the cell's response?",
            "It was taken for the response.",
            f"Give {options} if it is the response, and otherwise export S-parameters",
            account,
        )


def _check_reflection_or_transmission(traces: Sequence[Trace], entry: str, account: Account) -> None:
    """A reflection's gain does not go with a transmission's phase. A return loss is no gain of S21."""
    by_reflects = {trace.heading.reflects: trace.heading.text for trace in traces}
    advice = f"give the right column with --gain, or --gain {NO_COLUMN}"
    if True in by_reflects and False in by_reflects:
        raise InputError(
            f"{traces[0].sheet.path}: {by_reflects[True]!r} does not go with {by_reflects[False]!r}; {advice}"
        )
    for trace in traces:
        if not trace.heading.is_return_loss:
            continue
        name = f"{trace.sheet.path}: {trace.heading.text!r}"
        if not entry:
            account.warn(
                f"{name} was taken for the gain, which is right only for a cell that reflects; see --gain"
            )
        elif re.fullmatch(r"S\d\d", entry) and entry[1] != entry[2]:
            raise InputError(f"{name} is not the gain of {entry}; {advice}")
