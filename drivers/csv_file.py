"""Writing tables that a spreadsheet, pandas and R all read as they were meant."""

import codecs
import csv
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from ..protocol.atomic import atomic_write

# A spreadsheet runs text that begins with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


class AddRow(Protocol):
    def __call__(self, row: Iterable[object], /) -> None: ...


@contextmanager
def csv_rows(path: Path) -> Iterator[AddRow]:
    """The file appears whole, in UTF-8, or not at all. None and NaN are empty cells, and flags are 0 or 1."""
    with atomic_write(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "backslashreplace"), lineterminator="\n")
        yield lambda row: writer.writerow(map(_cell, row))


def write_csv(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with csv_rows(path) as add:
        for row in rows:
            add(row)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and value.startswith(_FORMULA) and not _is_number(value):
        return f"'{value}"
    return value


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
