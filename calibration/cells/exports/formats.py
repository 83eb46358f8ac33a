"""Telling what kind of file holds a table, and naming the known kinds that are not read."""

import re
from collections.abc import Iterable
from pathlib import Path

from ....model import InputError
from ....protocol.text import decode, naming, read_bytes
from ..report import ReadReport
from .blocks import Likeness
from .limits import MAX_FILE_BYTES
from .sheet import Sheet
from .text_file import text_sheets
from .workbook import workbook_sheets

_HEAD_CHARACTERS = 8192  # searched for the marks of other formats
_ADVICE = (
    "save one Touchstone file (.s1p, .s2p) for each control value, or a table as CSV, text or .xlsx "
    "with columns such as control, gain_db, phase_deg"
)
_BY_SUFFIX = {
    ".cst": "a CST project, whose Plot Data (ASCII) is read",
    ".aedt .aedtz .hfss": "an HFSS project, whose reports are read",
    ".ds": "an ADS dataset",
    ".sta .csa .znx .zvx .chx": "an analyser's saved state",
    ".ods .numbers .xlsb .opj .opju": "a spreadsheet of a kind that is not read",
    ".npz .npy": "a NumPy file",
}
_BY_FIRST_BYTES = {
    b"MATLAB ": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"): "a document or a picture",
    (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ"): "a compressed archive, which must be unpacked first",
}
_BY_TEXT = {
    r"(?m)^ *(?:BEGIN ACDATA|VAR \S+ ?=)": "an MDIF file, as from ADS or AWR",
    r"(?m)^CITIFILE": "a CITIfile",
    r"CST XY Data Exchange": "a curve copied from CST, and not its Plot Data (ASCII)",
    r"\A# Created by Octave": "in Octave's text format",
    r"\Aversion https://git-lfs": "a Git LFS pointer, which needs `git lfs pull`",
    r"\A\s*<[?!a-zA-Z]": "XML or a web page",
    r'\A\s*(?:\{\s*"|\[\s*[\[{])': "JSON",
    r"(?im)^ *(?:\[version\]|# *[kmg]?hz +[syzgh] +(?:ma|db|ri)\b)": "a Touchstone file with another suffix",
}


def read_sheets(path: Path, needs_header: bool, report: ReadReport) -> list[Sheet]:
    """The sheets in a file, or an InputError that says what it is and how to export it."""
    with naming(path):
        _refuse(kind for suffixes, kind in _BY_SUFFIX.items() if path.suffix.lower() in suffixes.split())
        data = read_bytes(path, MAX_FILE_BYTES)
        if not data:
            raise InputError("found no header, since the file is empty")
        _refuse(kind for start, kind in _BY_FIRST_BYTES.items() if data.startswith(start))
        if data.startswith(b"PK\x03\x04"):
            _refuse([] if b"xl/" in data else ["a zip archive, which must be unpacked first"])
            likeness, sheets = workbook_sheets(path, data, report)
        else:
            text = decode(data, fallback="cp1252")
            data = b""  # frees its memory
            _refuse(kind for mark, kind in _BY_TEXT.items() if re.search(mark, text[:_HEAD_CHARACTERS]))
            likeness, sheets = text_sheets(path, text, report)
        if not sheets or (needs_header and likeness == Likeness.NONE):
            by_number = ", or give the columns' numbers with --control, --frequency, --gain and --phase"
            raise InputError(f"found no header with numbers below it; {_ADVICE}{by_number if sheets else ''}")
    return sheets


def _refuse(kinds: Iterable[str]) -> None:
    for kind in kinds:
        raise InputError(f"this is {kind}: {_ADVICE}")
