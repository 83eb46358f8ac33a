"""Picking the columns that hold the wanted response. Each is a trace: a gain, a phase or a part."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ....model import InputError
from ..report import ReadReport
from .headings import CONTROL_ROLES, RESPONSE_ROLES, VARIABLE_ROLES, entry_named
from .options import NO_COLUMN, ReadOptions
from .redundancy import in_one_form, one_column, without_hints
from .selection import has_value
from .sheet import Column, Sheet, called, listed

_is_formula = re.compile(r"\w\(St?\(").search  # dB(S(2,1)), as from HFSS or ADS
_is_unnamed = re.compile(
    r"(?:Unnamed: \d+(?:\.\d+)?)?"
).fullmatch  # as pandas calls an index that it read back
_has_no_count = re.compile(r"(?m)^(?!\d*(?:[.,]0)?$)").search


@dataclass(frozen=True, eq=False)
class Trace:
    """One column with a part of the response, and what that was measured at.

    variables: the columns that hold no frequency and nothing measured, and then the stated variables.
    """

    column: Column
    frequencies: Column | None
    variables: Sequence[Column]

    @property
    def path(self) -> Path:
        return self.column.sheet.path

    def ask(self, question: str, assumption: str, advice: str, report: ReadReport) -> None:
        """Stop at a heading with two readings, or only warn if the table has a column named as the control.

        That is the documented plain form, which scripts rely on.
        """
        if not any(variable.number and variable.role in CONTROL_ROLES for variable in self.variables):
            raise InputError(f"{self.path}: {question} {advice}")
        report.warn(f"{self.path}: {question} {assumption} {advice}")


def find_traces(sheets: Sequence[Sheet], options: ReadOptions, report: ReadReport) -> list[Trace]:
    """The traces of the wanted S-parameter. Sheets that hold only others are left out."""
    tables = [_with_roles(sheet, options) for sheet in sheets]
    for role, name in options.columns.items():
        if role != "control" and name != NO_COLUMN and not any(called(columns, name) for columns in tables):
            raise InputError(
                f"{sheets[0].path}: --{role} {name} is none of its columns, {listed(sheets[0].header)}"
            )
    entries = _wanted_entries([column for columns in tables for column in columns], options.parameter)
    traces = []
    for sheet, columns in zip(sheets, tables, strict=True):
        entry = entries.get(sheet.path)
        if not any(column.role in RESPONSE_ROLES or column.heading.entry for column in columns):
            raise InputError(
                f"{sheet.path}: none of its columns {listed(sheet.header)} is named as a gain or a phase; "
                "give their headings or numbers with --gain and --phase, or with --real and --imaginary"
            )
        if options.parameter and not entry and not options.columns.keys() & RESPONSE_ROLES:
            report.warn(f"the headings name no S-parameter; check that the files hold {options.parameter}")
        traces += _sheet_traces(columns, entry, options, report)
    if not traces:
        raise InputError(f"{sheets[0].path}: it has no phase; give its column with --phase")
    return traces


def _with_roles(sheet: Sheet, options: ReadOptions) -> list[Column]:
    """The columns, with the roles that the user gives to some and so takes from the others."""
    columns = sheet.columns()
    overruled = set(options.columns) - {"control"}
    if overruled & {"gain", "phase"}:
        overruled |= {"real", "imaginary"}
    roles = {column: role for role, name in options.columns.items() for column in called(columns, name)}
    headings = [
        column.heading.chosen_as(roles[column]) if column in roles else column.heading.without(overruled)
        for column in columns
    ]
    # Beside a response that names its S-parameter, a mere angle is a variable, such as that of incidence.
    if any(each.entry and (each.role in ("phase", "real") or _is_formula(each.text)) for each in headings):
        headings = [each.without({"phase"}) if each.is_hint else each for each in headings]
    # pandas and R write the rows' numbers first, under no heading.
    for place, (column, each) in enumerate(zip(columns, headings, strict=True)):
        if each.role or not _is_unnamed(each.text) or _has_no_count(column.text):
            break
        headings[place] = replace(each, role="index")
    return [replace(column, heading=each) for column, each in zip(columns, headings, strict=True)]


def _wanted_entries(columns: Sequence[Column], parameter: str | None) -> dict[Path, str]:
    """For each file that names S-parameters, the one to take: the user's, or the only one, or else S21."""
    by_path = defaultdict(set)
    for column in columns:
        if column.heading.entry:
            by_path[column.sheet.path].add(column.heading.entry)
    entries = sorted(set().union(*by_path.values()))
    wanted = entry_named(parameter or (entries[0] if len(entries) == 1 else "S21"))
    wanted = next((entry for entry in entries if entry.casefold() == wanted.casefold()), wanted)
    for path, own in by_path.items():
        if wanted not in own:
            raise InputError(
                f"{path}: it has no column for {wanted}, only for {listed(sorted(own))}; "
                "choose one with --parameter"
            )
    return dict.fromkeys(by_path, wanted)


def _sheet_traces(
    columns: Sequence[Column], entry: str | None, options: ReadOptions, report: ReadReport
) -> list[Trace]:
    sheet = columns[0].sheet
    frequencies = without_hints([column for column in columns if column.role == "frequency"])
    variables = [column for column in columns if column.role in (None, *VARIABLE_ROLES)]
    # A wide table holds many responses, whose headings state their variables or their frequency.
    responses = defaultdict(lambda: defaultdict(list))
    for column in columns:
        if column.role in RESPONSE_ROLES and column.heading.entry in (None, entry):
            responses[column.heading.frequency_hz, *column.heading.variables.items()][column.role].append(
                column
            )

    traces = []
    for (_, *in_heading), by_role in responses.items():
        stated = [sheet.stated(*pair) for pair in {**sheet.variables, **dict(in_heading)}.items()]
        fixed = ((each, value) for name, value in options.where.items() for each in called(stated, name))
        if not all(has_value(variable, value) for variable, value in fixed):
            continue
        parts = {}
        for role, rivals in by_role.items():
            column = one_column(rivals)
            # Some analysers write the frequencies anew before each trace.
            before = [each for each in frequencies if each.number < column.number] or frequencies[:1]
            parts[role] = Trace(column, before[-1] if before else None, [*variables, *stated])
        _check_meanings(list(parts.values()), entry or entry_named(options.parameter or ""), report)
        traces += [parts[role] for role in in_one_form({role: part.column for role, part in parts.items()})]
    return traces


def _check_meanings(parts: Sequence[Trace], entry: str, report: ReadReport) -> None:
    """Headings that may name another quantity than the cell's response. The user's choice is not doubted."""
    path = parts[0].path
    columns = [part.column for part in parts if not part.column.heading.is_chosen]
    by_reflects = {column.heading.reflects: column.name for column in columns}
    advice = f"give the right column with --gain, or --gain {NO_COLUMN}"
    if True in by_reflects and False in by_reflects:
        raise InputError(f"{path}: {by_reflects[True]!r} does not go with {by_reflects[False]!r}; {advice}")
    for name in (column.name for column in columns if column.heading.is_return_loss):
        if not entry:
            report.warn(
                f"{path}: {name!r} was taken for the gain, which is right only for a cell that reflects; "
                "see --gain"
            )
        elif re.fullmatch(r"S\d\d", entry) and entry[1] != entry[2]:
            raise InputError(f"{path}: {name!r} is not the gain of {entry}; {advice}")
    # Y_re is part of an admittance, or of whatever a plot had on its Y axis. No admittance is in dB.
    named_y = [column for column in columns if column.heading.says("y") and not column.heading.entry]
    if named_y and not any(part.column.heading.unit == "db" for part in parts):
        chosen = " ".join(f"--{column.role} {column.number}" for column in named_y[:2])
        parts[0].ask(
            f"is {named_y[0].name[:60]!r} part of an admittance, or of the cell's response?",
            "It was taken for the response.",
            f"Give {chosen} if it is the response, and otherwise export S-parameters",
            report,
        )
