"""The sheets in an Excel workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ....model import InputError
from ..report import ReadReport
from .blocks import Likeness, Row, cut_sheets, find_start
from .sheet import WORKSHEET, Sheet

# openpyxl reads a few megabytes of XML in a second.
_MAX_XML_BYTES = 8 << 20
_MAX_CELLS = 2_000_000  # the empty ones between others count too
_ADVICE = "save the sheet as CSV"


def workbook_sheets(path: Path, data: bytes, report: ReadReport) -> tuple[Likeness, list[Sheet]]:
    """From the worksheets with the surest headers. If there are several, each has the variable `sheet`."""
    rows = _worksheets(data)
    starts = {title: start for title in rows if (start := find_start(rows[title]))}
    best = max((start.likeness for start in starts.values()), default=Likeness.NONE)
    required = min(best, Likeness.PARTIAL)
    titles = [title for title, start in starts.items() if start.likeness >= required]
    sheets = []
    for title in titles:
        variables = {WORKSHEET: title} if len(titles) > 1 else {}
        sheets += cut_sheets(path, rows[title], starts[title], variables, report)
    return required, sheets


def _worksheets(data: bytes) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist() if "/media/" not in member.filename)
        if size > _MAX_XML_BYTES:
            raise InputError(
                f"it unpacks to over the limit of {_MAX_XML_BYTES} bytes for a workbook; {_ADVICE}"
            )
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            worksheets = {}
            for title, row in _rows(book):
                worksheets.setdefault(title, []).append(row)
            return worksheets
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each fail in ways of their own
        raise InputError(f"a damaged workbook ({str(error)[:200]}); {_ADVICE}") from error


def _rows(book: Any) -> Iterator[tuple[str, Row]]:
    cell_count = 0
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # some programs state them wrongly, and rows would be lost
        for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
            cell_count += len(values) + 1
            if cell_count > _MAX_CELLS:
                raise InputError(f"it has over the limit of {_MAX_CELLS} cells for a workbook; {_ADVICE}")
            if any(value is not None for value in values):
                yield worksheet.title, (line, [_text(value) for value in values])


def _text(value: object) -> str:
    if isinstance(value, float) and "e" not in (text := repr(value)):
        # With an exponent, 1.125 cannot be taken for 1125 with a mark between thousands.
        return f"{text}e0" if len(text.partition(".")[2]) == 3 else text.removesuffix(".0")
    return "" if value is None else str(value)
