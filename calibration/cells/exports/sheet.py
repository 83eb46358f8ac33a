"""A table of cells under a header, and its numbers however a person or a spreadsheet wrote them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from ....model import InputError, Real
from ..sweeps import Indices
from .headings import VARIABLE_ROLES, Heading, heading

WORKSHEET = "sheet"  # the variable that holds a worksheet's title
_MAX_LABELS = 65536  # as many as there are 16-bit codes
_MAX_LISTED = 8  # names in a message
_UNIT_AT_END = r"[^\d\n.,]{0,6}$"
# 1,500 is a thousand and a half, or one and a half.
_AMBIGUOUS_MARK = rf"[-+]?[1-9]\d{{0,2}}[.,]\d{{3}}{_UNIT_AT_END}"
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

    texts: each column as one text with a line for each row, which is small and is searched at once.
    lines: of each row in the file.
    variables: what the file states for the whole sheet, such as CST's parameters.
    """

    path: Path
    header: Sequence[str]
    texts: Sequence[str]
    lines: Sequence[int]
    variables: Mapping[str, str]

    def columns(self) -> list["Column"]:
        pairs = enumerate(zip(self.header, self.texts, strict=True), 1)
        return [Column(self, number, heading(name), text) for number, (name, text) in pairs]

    def stated(self, name: str, value: str) -> "Column":
        """A variable with one value for all rows, as a column of one cell."""
        role = heading(name).role if heading(name).role in VARIABLE_ROLES else None
        return Column(self, 0, replace(heading(name), role=role), value)

    def only(self, keep: Sequence[bool]) -> "Sheet":
        texts = ["\n".join(compress(text.split("\n"), keep)) for text in self.texts]
        return replace(self, texts=texts, lines=list(compress(self.lines, keep)))

    @cached_property
    def decimal_mark(self) -> str | None:
        return next(filter(None, (_decimal_mark(_plain(text)) for text in self.texts)), None)


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under one heading. `number` counts from 1, and is 0 for a stated variable."""

    sheet: Sheet
    number: int
    heading: Heading
    text: str

    @property
    def name(self) -> str:
        return self.heading.text or f"column {self.number}"

    @property
    def role(self) -> str | None:
        return self.heading.role

    def where(self, row: int) -> str:
        sheet = self.sheet
        if not self.number:
            return f"{sheet.path}: the variable {self.name}"
        page = f"sheet {sheet.variables[WORKSHEET]!r}, " if WORKSHEET in sheet.variables else ""
        return f"{sheet.path}: {page}line {sheet.lines[row]}: {self.name[:60]!r}"

    def cell(self, row: int) -> str:
        if row == 0 or not self.number:
            return self.text.partition("\n")[0]
        return self.text[self._ends[row - 1] : self._ends[row] - 1]

    @cached_property
    def first_recurs(self) -> bool:
        return f"\n{self.cell(0)}\n" in f"{self.text}\n"

    @cached_property
    def varies(self) -> bool:
        first = f"{self.cell(0)}\n"
        return f"{self.text}\n" != first * ((len(self.text) + 1) // len(first))

    def numbers(self, unit: str = "", blank: str = "") -> Real:
        """The values. `unit` is a regular expression for what may follow each of them.

        With `blank` = "nan", empty cells are allowed and become that.
        """
        text = self._with_points()
        if unit and re.search(r"[^-+.0-9eE\n]", text):
            text = re.sub(rf"(?im)(?:{unit})$", "", text)
        cells = text.replace("_", "?").split("\n")  # Python would take 1_5 for 15
        filled = [cell or blank for cell in cells] if blank else cells
        try:
            values = np.fromiter(map(float, filled), np.float64, len(cells))
        except ValueError:
            values = np.fromiter(map(_float_or_nan, filled), np.float64, len(cells))
        for row in np.flatnonzero(~np.isfinite(values)):
            if cells[row] or not blank:
                advice = "; put its real and imaginary parts in two columns" * bool(
                    _COMPLEX.search(cells[row])
                )
                raise self._refusal(int(row), f"expected a finite number{advice}")
        return values

    @cached_property
    def labels(self) -> tuple[dict[str, int], Indices]:
        """The different cells, each with its first row, and which of them each row has."""
        cells = self._with_points().split("\n")
        ranks = {label: rank for rank, label in enumerate(dict.fromkeys(cells))}
        if len(ranks) > _MAX_LABELS:
            raise InputError(
                f"{self.sheet.path}: {self.name[:60]!r} has over {_MAX_LABELS} different values, "
                "which no control has; name the right column with --control"
            )
        indices = np.fromiter(map(ranks.__getitem__, cells), np.intp, len(cells))
        different = "\n".join(ranks)
        del cells, ranks  # a few of these strings would keep the memory of all from being freed
        first_rows = np.unique(indices, return_index=True)[1].tolist()
        return dict(zip(different.split("\n"), first_rows, strict=True)), indices

    @cached_property
    def _ends(self) -> Indices:
        return np.cumsum(np.fromiter(map(len, self.text.split("\n")), np.intp) + 1)

    def _with_points(self) -> str:
        """The text with decimal points, and nothing between thousands."""
        if not self.number:  # a simulator states a variable with no mark between thousands
            return self.text.replace(",", ".")
        text = _plain(self.text)
        decimal = _decimal_mark(text)
        if decimal is None and ("," in text or "." in text):
            decimal = self.sheet.decimal_mark
        if decimal is None and (found := re.search(rf"(?m)^(?=.*,){_AMBIGUOUS_MARK}", text)):
            problem = "whose comma may mark decimals or thousands; save with decimal points"
            raise self._refusal(text.count("\n", 0, found.start()), problem)

        decimal, wrong_mark = ",." if decimal == "," else ".,"
        grouping = f"{wrong_mark} '’"
        if any(mark in text for mark in grouping):
            removal = dict.fromkeys(map(ord, grouping))
            text = re.sub(_GROUPED.format(grouping, decimal), lambda whole: whole[0].translate(removal), text)
        if wrong_mark in text:
            row = text.count("\n", 0, text.index(wrong_mark))
            raise self._refusal(row, f"expected a finite number with {decimal!r} before its decimals")
        return text.replace(",", ".")

    def _refusal(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.where(row)} is {self.cell(row)[:40]!r}, {problem}")


def called(columns: Iterable[Column], name: str) -> list[Column]:
    """What the user means by a number, or by a name, of which they may leave out the unit and the case."""
    columns = list(columns)
    if name.isdecimal():
        return [column for column in columns if column.number == int(name) > 0]
    exact = [column for column in columns if column.name == name]
    return exact or [column for column in columns if name.strip().casefold() in _spellings(column.name)]


def listed(names: Iterable[str]) -> str:
    """The first few different names, quoted for a message."""
    names = list(dict.fromkeys(names))
    return ", ".join([repr(name[:60]) for name in names[:_MAX_LISTED]] + ["…"] * (len(names) > _MAX_LISTED))


def _spellings(name: str) -> set[str]:
    name = name.casefold()
    forms = {name, re.sub(r" ?(?:\[[^\[\]]*\]|\([^()]*\)|/ .*)$", "", name), name.partition(" - ")[0]}
    return forms | {form.lstrip("$") for form in forms}


def _plain(text: str) -> str:
    """With true minus signs, and without the apostrophe by which a spreadsheet marks a number as text."""
    return text.replace("−", "-").replace("–", "-").replace("\n'", "\n").removeprefix("'")


def _decimal_mark(text: str) -> str | None:
    """The mark in the first number that cannot be read with that mark between thousands."""
    found = _CLEAR_MARK.search(text) if "," in text or "." in text else None
    if found is None:
        return None
    whole, mark = found.groups()
    return ".,".replace(mark, "") if mark in whole else mark


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
