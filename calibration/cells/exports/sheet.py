"""A table of cells under a header, and its numbers however a person or a spreadsheet wrote them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from ....model import InputError, Real
from ..sweeps import Indices

WORKSHEET = "sheet"  # the variable that holds a worksheet's title
_MAX_LABELS = 65536  # as many as there are 16-bit codes
_UNIT_AT_END = r"[^\d\n.,]{0,6}$"
_AMBIGUOUS_MARK = (
    rf"[-+]?[1-9]\d{{0,2}}[.,]\d{{3}}{_UNIT_AT_END}"  # 1,500 is a thousand and a half, or one and a half
)
# Any other number with a mark: what stands before its last mark, and that mark.
_CLEAR_MARK = re.compile(
    rf"(?m)^(?!{_AMBIGUOUS_MARK})[-+]?([\d.,'’ ]{{0,40}})([.,])\d*(?:[eE][-+]?\d+)?{_UNIT_AT_END}"
)
_COMPLEX = re.compile(r"\d ?[ij]\)?$|[-+] ?[ij]\d")
# A number's whole part with one of the marks {0} between thousands, before the decimal mark {1}.
_GROUPED = r"(?m)^[-+]?\d{{1,3}}(?:[{0}]\d{{3}})+(?=(?:[{1}]\d*)?[^\d\n.,]{{0,6}}$)"


@dataclass(frozen=True, eq=False)
class Sheet:
    """One header with the rows below it.

    columns: each as one text with a line for each row, which is small and is searched at once.
    lines: of each row in the file.
    variables: what the file says of the whole sheet, such as CST's parameters.
    """

    path: Path
    header: Sequence[str]
    columns: Sequence[str]
    lines: Sequence[int]
    variables: Mapping[str, str]
    _ends: dict[int, Indices] = field(default_factory=dict)  # of each cell in a column's text, once needed

    def where(self, column: int, row: int) -> str:
        page = f"sheet {self.variables[WORKSHEET]!r}, " if WORKSHEET in self.variables else ""
        return f"{self.path}: {page}line {self.lines[row]}: {self.header[column][:60]!r}"

    def cell(self, column: int, row: int) -> str:
        text = self.columns[column]
        if row == 0:
            return text.partition("\n")[0]
        if column not in self._ends:
            self._ends[column] = np.cumsum(np.fromiter(map(len, text.split("\n")), np.intp) + 1)
        return text[self._ends[column][row - 1] : self._ends[column][row] - 1]

    def only(self, keep: Sequence[bool]) -> "Sheet":
        columns = ["\n".join(compress(text.split("\n"), keep)) for text in self.columns]
        return Sheet(self.path, self.header, columns, list(compress(self.lines, keep)), self.variables)

    def varies(self, column: int) -> bool:
        text = self.columns[column] + "\n"
        first = text[: text.index("\n") + 1]
        return len(text) != len(first) * len(self.lines) or text != first * len(self.lines)

    def numbers(self, column: int, unit: str = "", blank: str = "") -> Real:
        """A column's values. `unit` is a regular expression for what may follow each of them.

        With `blank` = "nan", empty cells are allowed and become that.
        """
        text = self._with_points(column)
        if unit and re.search(r"[^-+.0-9eE\n]", text):
            text = re.sub(rf"(?im)(?:{unit})$", "", text)
        cells = text.replace("_", "?").split("\n")  # Python would take 1_5 for 15
        try:
            filled = (cell or blank for cell in cells) if blank else cells
            values = np.fromiter(map(float, filled), np.float64, len(cells))
        except ValueError:
            bad = next(row for row, cell in enumerate(cells) if not _is_float(cell or blank))
            advice = (
                "; put its real and imaginary parts in two columns" if _COMPLEX.search(cells[bad]) else ""
            )
            raise self._refusal(column, bad, f"expected a finite number{advice}") from None
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] or not blank:
                raise self._refusal(column, row, "expected a finite number")
        return values

    def labels(self, column: int) -> tuple[dict[str, int], Indices]:
        """The different cells of a column, each with its first row, and which of them each row has."""
        cells = self._with_points(column).split("\n")
        different = dict.fromkeys(cells)
        if len(different) > _MAX_LABELS:
            raise InputError(
                f"{self.path}: {self.header[column][:60]!r} has over {_MAX_LABELS} different values, "
                "which no control has; name the right column with --control"
            )
        ranks = {label: rank for rank, label in enumerate(different)}
        indices = np.fromiter(map(ranks.__getitem__, cells), np.intp, len(cells))
        first_rows = np.unique(indices, return_index=True)[1].tolist()
        return dict(zip(ranks, first_rows, strict=True)), indices

    def _with_points(self, column: int) -> str:
        """A column with decimal points, and nothing between thousands."""
        text = _plain(self.columns[column])
        decimal = _decimal_mark(text)
        if decimal is None and ("," in text or "." in text):
            decimal = self._sheet_decimal_mark
        if decimal is None and (found := re.search(rf"(?m)^(?=.*,){_AMBIGUOUS_MARK}", text)):
            problem = "whose comma may mark decimals or thousands; save with decimal points"
            raise self._refusal(column, text.count("\n", 0, found.start()), problem)

        wrong_mark = "." if decimal == "," else ","
        grouping = f"{wrong_mark} '’"
        if any(mark in text for mark in grouping):
            removal = dict.fromkeys(map(ord, grouping))
            text = re.sub(
                _GROUPED.format(grouping, decimal or "."), lambda number: number[0].translate(removal), text
            )
        if wrong_mark in text:
            row = text.count("\n", 0, text.index(wrong_mark))
            raise self._refusal(
                column, row, f"expected a finite number with {decimal or '.'!r} before its decimals"
            )
        return text.replace(",", ".")

    @cached_property
    def _sheet_decimal_mark(self) -> str | None:
        return next(filter(None, (_decimal_mark(_plain(text)) for text in self.columns)), None)

    def _refusal(self, column: int, row: int, problem: str) -> InputError:
        return InputError(f"{self.where(column, row)} is {self.cell(column, row)[:40]!r}, {problem}")


def _plain(text: str) -> str:
    """With true minus signs, and without the apostrophe by which a spreadsheet marks a number as text."""
    return text.replace("−", "-").replace("–", "-").replace("\n'", "\n").removeprefix("'")


def _decimal_mark(text: str) -> str | None:
    """The mark in the first number that cannot be read with that mark between thousands."""
    found = _CLEAR_MARK.search(text) if "," in text or "." in text else None
    if found is None:
        return None
    whole, mark = found.groups()
    if mark in whole:
        return "," if mark == "." else "."
    return mark


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True
