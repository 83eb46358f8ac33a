"""A table of numbers in a text file, however a person or a spreadsheet saved it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from ..model import InputError

_SEPARATORS = (";", "\t", ",", "|", " ")
_TITLE_ROWS = 200
# A spreadsheet's #N/A or #DIV/0! is a bad value, and no comment.
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]+[!?]?$)|[!%]|```")
_GROUPED = r"[-+]?\d{{1,3}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"


@dataclass(frozen=True)
class Sheet:
    """`rows` holds the cells below the header by line number, each row as long as the header."""

    header: list[str]
    rows: dict[int, list[str]]

    def numbers(self, column: int, unit: str = "") -> list[float]:
        """A column's values. `unit` is a regular expression for what may follow each of them."""
        cells = {line: _bare(row[column], unit) for line, row in self.rows.items()}
        decimal = _decimal_mark(list(cells.values()))
        if decimal is None:
            decimal = _decimal_mark([_bare(cell, "") for row in self.rows.values() for cell in row])
        return [self._number(text, decimal, line, column) for line, text in cells.items()]

    def _number(self, text: str, decimal: str | None, line: int, column: int) -> float:
        where = f"line {line}: {self.header[column][:40]!r} is {self.rows[line][column][:40]!r}"
        if decimal is None and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            raise InputError(f"{where}, whose comma may mark decimals or thousands; save with decimal points")
        grouping = "." if decimal == "," else ","
        if re.fullmatch(_GROUPED.format(f"{grouping} '’", decimal or "."), text):
            text = re.sub(f"[{grouping} '’]", "", text)
        try:
            value = math.nan if grouping in text or "_" in text else float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{where}, expected a finite number")
        return value


def read_sheet(text: str, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """Find the separator and the header, below any title rows. None if no row is a header."""
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for index, (line, row) in enumerate(list(rows.items())[:_TITLE_ROWS]):
            below = {number: cells for number, cells in list(rows.items())[index + 1 :] if cells != row}
            if not any(map(_starts_as_number, row)) and is_header(header := _header(row, below)):
                # A title can look like a header, but no numbers follow it.
                data = {n: cells for n, cells in below.items() if not _COMMENT.match(cells[0])}
                if data and any(map(_starts_as_number, next(iter(data.values())))):
                    return Sheet(
                        header, {n: _fitted(cells, len(header), n, line) for n, cells in data.items()}
                    )
    return None


def _rows(text: str, separator: str) -> dict[int, list[str]]:
    if separator == " ":  # a unit in brackets belongs to the word before it
        text = re.sub(r"(?m)^[#!% \t]+(?=[^\W\d])", "", re.sub(r"[ \t]+(?=[(\[])", "", text)).replace(
            "\t", " "
        )
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells = [unicodedata.normalize("NFKC", cell).strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows[reader.line_num] = cells
    except csv.Error:
        return {}
    return rows


def _header(row: list[str], below: dict[int, list[str]]) -> list[str]:
    """The row, joined with a row of units under it, which is then taken out of `below`."""
    line, units = next(iter(below.items()), (0, []))
    if not 1 < len(units) <= len(row) or not all(
        re.fullmatch(r"[(\[]?\D{0,7}[)\]]?", unit) for unit in units
    ):
        return row
    del below[line]
    return [f"{name} {unit}".strip() for name, unit in zip(row, _fitted(units, len(row), 0, 0), strict=True)]


def _fitted(cells: list[str], width: int, line: int, header_line: int) -> list[str]:
    if len(cells) > width:
        raise InputError(
            f"line {line} has {len(cells)} cells, but the header on line {header_line} has {width}; "
            "with decimal commas, separate the cells by semicolons"
        )
    return cells + [""] * (width - len(cells))


def _starts_as_number(cell: str) -> bool:
    return bool(re.match(r"[-+]?[.,]?\d", _bare(cell, "")))


def _bare(cell: str, unit: str) -> str:
    text = cell.replace("−", "-").replace("–", "-").lstrip("'")
    return re.sub(rf"(?i)\s*(?:{unit})$", "", text) if unit else text


def _decimal_mark(cells: list[str]) -> str | None:
    """The mark in the first number that cannot be read with that mark between thousands."""
    for cell in cells:
        if found := re.fullmatch(r"[-+]?([\d.,'’ ]*)([.,])(\d*)([eE].*)?", cell):
            whole, mark, fraction, exponent = found.groups()
            if mark in whole:
                return "," if mark == "." else "."
            if exponent or len(fraction) != 3 or not re.fullmatch(r"[1-9]\d{0,2}", whole):
                return mark
    return None
