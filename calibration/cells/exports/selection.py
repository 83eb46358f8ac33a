"""Keeping what `--where NAME=VALUE` asks for, out of a sweep over several variables."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....model import InputError
from .headings import heading
from .labels import same_value
from .sheet import Column, Sheet, called, listed


def rows_where(sheets: Sequence[Sheet], name: str, wanted: str) -> list[Sheet]:
    """The sheets with only the rows at that value. A sheet without the variable stays whole."""
    variables = [_variables(sheet) for sheet in sheets]
    meant = [called(own, name) for own in variables]
    if not any(meant):
        names = listed(variable.name for own in variables for variable in own)
        raise InputError(f"{sheets[0].path}: --where {name} is none of {names}")
    kept = []
    for sheet, own in zip(sheets, meant, strict=True):
        keep = np.full(len(sheet.lines), not own)
        for variable in own:
            keep |= has_value(variable, wanted)
        if keep.any():
            kept.append(sheet if keep.all() else sheet.only(keep.tolist()))
    if not kept:
        values = listed(label for own in meant for variable in own for label in variable.labels[0])
        raise InputError(f"{sheets[0].path}: nothing has {name} = {wanted}; there are {values}")
    return kept


def has_value(variable: Column, wanted: str) -> NDArray[np.bool_]:
    """For each of its cells, whether it is the value that the user typed."""
    labels, indices = variable.labels
    return np.array([same_value(label, wanted) for label in labels])[indices]


def _variables(sheet: Sheet) -> list[Column]:
    """The columns, and whatever is stated for the whole sheet or in a wide table's headings."""
    stated = (sheet.variables, *(heading(text).variables for text in sheet.header))
    pairs = dict.fromkeys(pair for own in stated for pair in own.items())
    return [*(sheet.stated(name, value) for name, value in pairs), *sheet.columns()]
