"""Cutting rows of cells into sheets.

Of the rows of text right above rows of numbers, the header is the one that names the most of a cell table.
"""

import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ....model import InputError
from ..report import ReadReport
from .headings import CONTROL_ROLES, RESPONSE_ROLES, heading
from .limits import LIMITS, check_count
from .sheet import Sheet

Row = tuple[int, list[str]]  # a line's number and its cells

_TITLE_ROWS = 1000  # within which the first header must stand
_RATED_ROWS = 20  # above the numbers, that are tried as their header
_RATED_CELLS = 100  # of each such row
_CHUNK_CELLS = 100_000  # held as separate strings before they are joined into columns

# With any decimal or thousands mark, and a unit of up to five characters. `Column.numbers` is strict.
_looks_numeric = re.compile(
    r"\s*+'?[-+−–]?[.,]?\d[-+−\d.,'’\s]*+(?:[eE][-+−]?\d++\s?)?[^\s)\]]{0,5}+\s*+$"
).match
# A spreadsheet's #N/A or #DIV/0! is a bad value, and no comment.
_is_comment = re.compile(r"\s*(?:#(?![A-Z][A-Z/0]+[!?]?$)|[!%]|```|//)").match
_is_rule = re.compile(r"[-=:+#\s]*$").match
_is_unit = re.compile(r"[(\[]?\D{0,7}[)\]]?$").match
# The halves of S(2,1), cut at its comma.
_begins_an_entry = re.compile(r"S[(\[][\w:]+$").search
_ends_an_entry = re.compile(r"[\w:]++[)\]]").match
_CST_PARAMETERS = re.compile(r"Parameters ?= ?\{([^{}]*)\}")


class Likeness(IntEnum):
    """How much a row looks like the header of a table of cells."""

    NONE = 0
    WORDS = 1  # text above as many numbers
    PARTIAL = 2  # part of a response, against a frequency or another variable
    FULL = 3  # a control and a phase


class TableStart(NamedTuple):
    """Where a table begins, and how sure that is.

    line: of its header, or of its first row.
    has_its_width: the header has as many cells as the first row of numbers.
    skipped_line: of a row of as many numbers further up, which may have lost its own header.
    """

    likeness: Likeness
    line: int
    has_its_width: bool
    skipped_line: int | None = None


def find_start(rows: Iterable[Row]) -> TableStart | None:
    """The best header among the first rows. With none, the first row of numbers has the likeness NONE."""
    best = None
    above: list[Row] = []
    first_line_by_width: dict[int, int] = {}
    for line, raw in islice(((line, raw) for line, raw in rows if any(raw)), _TITLE_ROWS):
        cells = _cleaned(raw[: LIMITS["columns"] + 1])
        if not _is_data(cells):
            above.append((line, cells))
            continue
        if len(cells) > 1 and (above or best is None):
            likeness, (header_line, header) = _best_header(above) or (Likeness.NONE, (line, cells))
            has_its_width = len(header) == len(cells)
            is_numeric = sum(1 for cell in cells if _looks_numeric(cell)) > 1
            if likeness > Likeness.WORDS or (is_numeric and has_its_width):
                start = TableStart(likeness, header_line, has_its_width, first_line_by_width.get(len(cells)))
                best = start if best is None or likeness > best.likeness else best
            elif is_numeric and best is None:
                best = TableStart(Likeness.NONE, line, True)
        if all(map(_looks_numeric, cells)):
            first_line_by_width.setdefault(len(cells), line)
        above = []
    return best


def cut_sheets(
    path: Path, rows: Iterable[Row], start: TableStart, variables: Mapping[str, str], report: ReadReport
) -> Iterator[Sheet]:
    """A new header among the rows begins a new sheet, as in CST's and Keysight's files."""
    if start.skipped_line:
        report.warn(
            f"{path}: the numbers from line {start.skipped_line} on are left unread up to the header on "
            f"line {start.line}; if they belong to the cell, give them a header too"
        )
    block = None
    above: list[Row] = []
    text_rows = text_cells = blocks = 0
    for line, cells in rows:
        # The first test is enough for nearly every row, and time goes by the row.
        if line >= start.line and cells and (_looks_numeric(cells[0]) or _is_data(cells)):
            if above or block is None:
                check_count(len(cells), "columns")
                opened = _next_block(block, above, (line, cells), start)
                if opened is not block:
                    if block:
                        yield block.finish(path, variables)
                    blocks += 1
                    check_count(blocks, "blocks")
                block = opened
                above = []
            block.add(line, cells)
        elif any(cells) and (block or not _is_data(cells)):
            text_rows += 1
            text_cells += len(cells)
            check_count(text_rows, "rows of text")
            check_count(text_cells, "cells in rows of text")
            above.append((line, _cleaned(cells)))
    if block:
        block.add_text_rows(above)
        yield block.finish(path, variables)


class _Block:
    """The rows under one header, turned into columns a few at a time, since lists of cells are large."""

    def __init__(self, header: Row, variables: Mapping[str, str], cells_before: int) -> None:
        self.header_line, self.header = header
        self._cells_before = cells_before
        self._variables = variables
        self._width = len(self.header)
        check_count(self._width, "columns")
        self._cells: list[str] = []  # row after row: a list for each would keep the garbage collector busy
        self._lines = array("l")
        self._chunks: list[list[str]] = [[] for _ in self.header]

    @property
    def cell_count(self) -> int:
        """Of the file so far."""
        return self._cells_before + len(self._lines) * self._width

    def add(self, line: int, cells: list[str]) -> None:
        if len(cells) != self._width:
            if "".join(cells[self._width :]).strip():
                raise InputError(
                    f"line {line} has {len(cells)} cells, but the header on line "
                    f"{self.header_line} has {self._width}; with decimal commas, separate by semicolons"
                )
            cells = cells[: self._width] + [""] * (self._width - len(cells))
        self._cells += cells
        self._lines.append(line)
        if len(self._cells) >= _CHUNK_CELLS:
            self._flush()

    def add_text_rows(self, rows: Iterable[Row]) -> None:
        """Rows with no number, such as n/a,n/a, are kept so that they are refused. A lone remark is not."""
        for line, cells in rows:
            filled = [cell for cell in cells if cell]
            # A number after another separator shows a mistyped row, unless a word follows it.
            is_remark = len(filled) == 1 and not re.search(
                r"[;,|\t][-+ ]?\d+(?![\d ]*[^\W\d_]{2})", filled[0]
            )
            if cells and not (is_remark or _is_comment(cells[0]) or all(map(_is_rule, cells))):
                self.add(line, cells)

    def finish(self, path: Path, variables: Mapping[str, str]) -> Sheet:
        self._flush()
        columns = [unicodedata.normalize("NFKC", "\n".join(chunks)) for chunks in self._chunks]
        header = [name.lstrip("#!% ").strip('"') for name in self.header]
        return Sheet(path, header, columns, self._lines, {**variables, **self._variables})

    def _flush(self) -> None:
        check_count(self.cell_count, "cells")
        if not self._cells:
            return
        for column, chunks in enumerate(self._chunks):
            cells = self._cells[column :: self._width]
            text = "\n".join(map(str.strip, cells))
            if text.count("\n") >= len(cells):  # a quoted cell has a line end of its own
                text = "\n".join(" ".join(cell.split()) for cell in cells)
            chunks.append(text)
        self._cells = []


def _next_block(block: _Block | None, above: list[Row], first: Row, start: TableStart) -> _Block:
    """The block that the row `first` belongs to, given the rows of text `above` it."""
    variables = {}
    for _, cells in above:
        if listed := _CST_PARAMETERS.search(";".join(cells)):
            pairs = (pair.partition("=") for pair in listed[1].split(";"))
            variables = {name.strip(): value.strip() for name, _, value in pairs if value}

    if block is None:
        numbered = [f"column {number}" for number in range(1, len(_cleaned(first[1])) + 1)]
        found = _best_header([row for row in above if row[0] >= start.line])
        return _Block(found[1] if found else (first[0], numbered), variables, 0)

    # Among rows of numbers, a comment is a header only in a file whose headers are comments.
    if not _is_comment(block.header[0]):
        above_header = [row for row in above if row[1] and not _is_comment(row[1][0])]
    else:
        above_header = [row for row in above if variables or len(row[1]) == len(block.header)]
    if found := _best_header(above_header):
        likeness, (header_line, header) = found
        if likeness > Likeness.WORDS or header == block.header:
            block.add_text_rows(row for row in above if row[0] < header_line and not variables)
            return _Block((header_line, header), variables, block.cell_count)
    block.add_text_rows(above)
    return block


def _best_header(above: Sequence[Row]) -> tuple[Likeness, Row] | None:
    """The header among the rows of text right above numbers, joined with a row of units under it."""
    rows = [row for row in above if len(row[1]) > 1 and not all(map(_is_rule, row[1]))]
    rows = [row for row in rows if not _CST_PARAMETERS.search(";".join(row[1]))]
    # Comments may stand between a header and its numbers.
    last_plain = max((index for index, row in enumerate(rows) if not _is_comment(row[1][0])), default=0)
    found = []
    for index in range(max(last_plain, len(rows) - _RATED_ROWS), len(rows)):
        line, cells = rows[index]
        if index and len(cells) <= len(rows[index - 1][1]) and all(map(_is_unit, cells)):
            names_line, names = rows[index - 1]
            units = cells + [""] * (len(names) - len(cells))
            joined = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            # Short headings such as V, dB and deg look like units, and then the row above is a title.
            if _likeness(names) >= _likeness(cells) or len(names) == len(cells):
                found.append((_likeness(joined), (names_line, joined)))
        found.append((_likeness(cells), (line, cells)))
    # Of two that look as much like a header, the one above a line of prose is a title.
    prose = [line for line, cells in above if len(cells) == 1 and not _is_comment(cells[0])]
    last_prose = max(prose, default=0)
    return max(found, key=lambda candidate: (candidate[0], candidate[1][0] > last_prose), default=None)


def _likeness(cells: Sequence[str]) -> Likeness:
    headings = [heading(cell) for cell in cells[:_RATED_CELLS]]
    roles = {each.role for each in headings}
    has_control = not roles.isdisjoint(CONTROL_ROLES)
    if has_control and ("phase" in roles or {"real", "imaginary"} <= roles):
        return Likeness.FULL
    parts = roles.intersection(RESPONSE_ROLES)
    if parts and (
        has_control or "frequency" in roles or len(parts) > 1 or any(each.entry for each in headings)
    ):
        return Likeness.PARTIAL
    return Likeness.WORDS


def _is_data(cells: Sequence[str]) -> bool:
    return any(map(_looks_numeric, cells)) and not _is_comment(cells[0])


def _cleaned(raw: Sequence[str]) -> list[str]:
    """Without empty cells at the end, and with S(2,1) whole again if it was cut at its comma."""
    cells: list[str] = []
    for cell in raw:
        text = unicodedata.normalize("NFKC", cell).strip()
        if cells and _ends_an_entry(text) and _begins_an_entry(cells[-1][-60:]):
            cells[-1] += f",{text}"
        else:
            cells.append(text)
    while cells and not cells[-1]:
        cells.pop()
    return cells
