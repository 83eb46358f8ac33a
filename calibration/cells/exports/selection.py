"""Keeping what `--where NAME=VALUE` asks for, out of a sweep over several variables."""

from collections.abc import Mapping, Sequence

import numpy as np

from ....model import InputError
from ..account import Account
from .choices import Choices
from .headings import heading, is_called
from .labels import same_value
from .sheet import Sheet
from .traces import Trace, find_traces, listed


def selected_traces(sheets: Sequence[Sheet], choices: Choices, account: Account) -> list[Trace]:
    """A variable may be a column, or hold for a whole sheet, or for a whole column of a wide table."""
    for name, value in choices.where.items():
        _check_exists(sheets, name)
        kept = [own for sheet in sheets if (own := _rows_with(sheet, name, value))]
        if not kept:
            raise _nothing_at(name, value, sheets)
        sheets = kept
        account.note("only", f"{name} = {value}")
    traces = find_traces(sheets, choices, account)
    for name, value in choices.where.items():
        traces = [trace for trace in traces if _allows(trace.variables, name, value)]
        if not traces:
            raise _nothing_at(name, value, sheets)
    return traces


def _variables(sheets: Sequence[Sheet]) -> list[tuple[str, str]]:
    """Every name with every value that is stated for a whole sheet or column."""
    stated = [
        own for sheet in sheets for own in (sheet.variables, *(heading(h).variables for h in sheet.header))
    ]
    return list(dict.fromkeys(pair for own in stated for pair in own.items()))


def _check_exists(sheets: Sequence[Sheet], name: str) -> None:
    names = list(
        dict.fromkeys([*dict(_variables(sheets)), *(text for sheet in sheets for text in sheet.header)])
    )
    if not any(is_called(own, name) for own in names):
        raise InputError(f"{sheets[0].path}: --where {name} is none of {listed(names)}")


def _allows(variables: Mapping[str, str], name: str, wanted: str) -> bool:
    if name in variables:
        return same_value(variables[name], wanted)
    return all(same_value(value, wanted) for own, value in variables.items() if is_called(own, name))


def _rows_with(sheet: Sheet, name: str, wanted: str) -> Sheet | None:
    if not _allows(sheet.variables, name, wanted):
        return None
    for column, text in enumerate(sheet.header):
        if is_called(text, name):
            labels, indices = sheet.labels(column)
            keep = np.array([same_value(label, wanted) for label in labels])[indices]
            return sheet.only(keep.tolist()) if keep.any() else None
    return sheet


def _nothing_at(name: str, wanted: str, sheets: Sequence[Sheet]) -> InputError:
    values = [value for own, value in _variables(sheets) if is_called(own, name)]
    for column, text in enumerate(sheets[0].header):
        if is_called(text, name):
            values += sheets[0].labels(column)[0]
    return InputError(f"{sheets[0].path}: nothing has {name} = {wanted}; there are {listed(values)}")
