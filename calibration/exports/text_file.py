"""The sheets in a text file, whatever separates its cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from ...model import InputError
from .blocks import MAX_CELLS, Fit, Row, Start, cut_sheets, find_start
from .sheet import Sheet

MAX_LINES = 1_500_000
_ALIGNED = "  "  # headings that hold spaces, with two or more between them
_SEPARATORS = (";", "\t", ",", "|", _ALIGNED, " ")
_HEAD_CHARACTERS = 2 << 20
_HEAD_LINES = 2500
_CHUNK_CHARACTERS = 1 << 20


def text_sheets(path: Path, text: str) -> tuple[Fit, list[Sheet]]:
    """The sheets, and how sure their header is. There are none if the text has no rows of numbers."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has over the limit of {MAX_LINES} lines; export fewer sweeps or frequencies")
    found = _dialect("".join(islice(_lines(text[:_HEAD_CHARACTERS]), _HEAD_LINES)))
    if found is None:
        return Fit.NONE, []
    separator, start = found
    if separator.strip(" ") and text.count(separator) > MAX_CELLS:
        raise InputError(f"it has over the limit of {MAX_CELLS} cells; export fewer sweeps or frequencies")
    return start.fit, list(cut_sheets(path, _checked(_rows(text, separator)), start, {}))


def _dialect(head: str) -> tuple[str, Start] | None:
    """The first separator that gives a header with a response in it, or else the best that there is."""
    best = None
    for separator in _SEPARATORS:
        try:
            start = find_start(_rows(head, separator)) if separator in head or separator == " " else None
        except InputError:
            continue
        if start is None or (separator == _ALIGNED and not start.has_its_width):
            continue
        if start.fit > Fit.WORDS:
            return separator, start
        if best is None or start.fit > best[1].fit:
            best = separator, start
    return best


def _rows(text: str, separator: str) -> Iterator[Row]:
    lines = _lines(text, separator)
    delimiter = "\t" if separator == _ALIGNED else separator
    reader = csv.reader(chain(lines, ["\n", "\n"]), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} has a cell with no end; is a quotation mark open?"
        ) from error


def _checked(rows: Iterator[Row]) -> Iterator[Row]:
    """An open quotation mark would silently swallow all later rows, and the empty ones that `_rows` adds."""
    before = last = (0, [])
    for row in rows:
        before = last
        last = row
        yield row
    if last[1]:
        raise InputError(f"line {before[0] + 1} opens a quotation mark that is never closed")


def _lines(text: str, separator: str = ",") -> Iterator[str]:
    """A piece at a time, since a list of all lines takes several times the file's size."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(text)
        piece = _respaced(text[start:end].removesuffix("\n"), separator)
        yield from [f"{line}\n" for line in piece.split("\n")]
        start = end


def _respaced(text: str, separator: str) -> str:
    """Where spaces separate, leave only those that do."""
    if separator.strip(" "):
        return text
    text = re.sub(r"(?m)^[#!% \t]++(?=[^\W\d])", "", text) if re.search(r"(?m)^[ \t]*[#!%]", text) else text
    if separator == _ALIGNED:
        text = re.sub(r"\s(?<!\n)[ \t]++| (?<=\d )(?=[-+]?\d)", "\t", text)
        return text.replace("\n\t", "\n").replace("\n ", "\n").lstrip(" \t")
    # A unit in brackets belongs to the word before it.
    return re.sub(r"(?<! ) ++(?=[(\[])", "", text.replace("\t", " "))
