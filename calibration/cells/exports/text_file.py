"""The sheets in a text file, whatever separates its cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ....model import InputError
from ..report import ReadReport
from .blocks import Likeness, Row, TableStart, cut_sheets, find_start
from .limits import LIMITS, check_count
from .sheet import Sheet

_ALIGNED = "  "  # headings that hold spaces, with two or more between them
_SEPARATORS = (";", "\t", ",", "|", _ALIGNED, " ")
_HEAD_LINES = 2500  # on which each separator is tried


def text_sheets(path: Path, text: str, report: ReadReport) -> tuple[Likeness, list[Sheet]]:
    """The sheets, and how sure their header is. There are none if the text has no rows of numbers."""
    check_count(text.count("\n"), "lines")
    head = next(_pieces(text), "")
    found = _find_separator("\n".join(head.split("\n", _HEAD_LINES)[:_HEAD_LINES]))
    if found is None:
        return Likeness.NONE, []
    separator, start = found
    if separator.strip(" "):
        check_count(text.count(separator), "cells")
    return start.likeness, list(cut_sheets(path, _rows(text, separator, is_whole=True), start, {}, report))


def _find_separator(head: str) -> tuple[str, TableStart] | None:
    """The first separator that gives a header with a response in it, or else the best that there is."""
    best = None
    for separator in _SEPARATORS:
        try:
            start = find_start(_rows(head, separator)) if separator in head or separator == " " else None
        except InputError:
            continue
        if start is None or (separator == _ALIGNED and not start.has_its_width):
            continue
        if start.likeness > Likeness.WORDS:
            return separator, start
        if best is None or start.likeness > best[1].likeness:
            best = separator, start
    return best


def _rows(text: str, separator: str, is_whole: bool = False) -> Iterator[Row]:
    lines = chain.from_iterable(io.StringIO(_respaced(piece, separator) + "\n") for piece in _pieces(text))
    delimiter = "\t" if separator == _ALIGNED else separator
    reader = csv.reader(chain(lines, ["\n", "\n"]), delimiter=delimiter, skipinitialspace=True)
    first_line = last_line = 0
    cells = []
    try:
        for cells in reader:
            first_line = last_line + 1
            last_line = reader.line_num
            yield last_line, cells
    except csv.Error as error:
        raise InputError(f"line {last_line + 1} has a cell with no end; is a quotation mark open?") from error
    # An open quotation mark swallows all later rows, and so the empty ones that were added above.
    if cells and is_whole:
        raise InputError(f"line {first_line} opens a quotation mark that is never closed")


def _pieces(text: str) -> Iterator[str]:
    """Some whole lines at a time, since a list of all lines takes several times the file's size."""
    start = 0
    size = LIMITS["characters in a line"]
    while start < len(text):
        end = text.rfind("\n", start, start + size) + 1 if len(text) - start > size else len(text)
        if end == 0:
            check_count(len(text) - start, "characters in a line")
        yield text[start:end].removesuffix("\n")
        start = end


def _respaced(text: str, separator: str) -> str:
    """Where spaces separate, leave only those that do."""
    if separator.strip(" "):
        return text
    if re.search(r"(?m)^[ \t]*[#!%]", text):  # the mark before a header in a comment is no cell
        text = re.sub(r"(?m)^[#!% \t]++(?=[^\W\d])", "", text)
    if separator == _ALIGNED:
        # A run of spaces becomes a tab, and so does a single one between two numbers.
        text = re.sub(r"\s(?<!\n)[ \t]++| (?<=\d )(?=[-+]?\d)", "\t", text)
        return text.replace("\n\t", "\n").replace("\n ", "\n").lstrip(" \t")
    # A unit in brackets belongs to the word before it.
    return re.sub(r"(?<! ) ++(?=[(\[])", "", text.replace("\t", " "))
