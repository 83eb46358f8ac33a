"""Telling what kind of file holds a table, and naming the known kinds that are not read."""

import re
from pathlib import Path

from ....drivers.text import decode, naming, read_bytes
from ....model import InputError
from ..account import Account
from .blocks import Likeness
from .limits import MAX_FILE_BYTES
from .sheet import Sheet
from .text_file import text_sheets
from .workbook import workbook_sheets

_HEAD_CHARACTERS = 8192  # searched for the marks of other formats
_AS_TABLE = "write a CSV file with the columns control, gain_db and phase_deg"
_AS_SHEET = "save it as .xlsx or CSV"
_AS_SWEEPS = "save one Touchstone file (.s1p, .s2p) for each control value"
_FROM_CST = "plot the S-parameter, then use Post-Processing > Import/Export > Plot Data (ASCII) or Touchstone"

_BY_SUFFIX = {
    (".cst",): f"a CST project: {_FROM_CST}",
    (".aedt", ".aedtz", ".hfss"): "an HFSS project: make a report of the S-parameter and export it as CSV",
    (".ds",): f"an ADS dataset: with the Data File Tool, {_AS_SWEEPS}",
    (".sta", ".csa", ".znx", ".zvx", ".chx"): f"an analyser's saved state: recall it, and {_AS_SWEEPS}",
    (".ods", ".numbers", ".xlsb"): f"a spreadsheet of a kind that is not read: {_AS_SHEET}",
    (".opj", ".opju"): "an Origin project: export the worksheet as CSV",
    (".npz", ".npy"): f"a NumPy file: {_AS_TABLE}",
}
_BY_FIRST_BYTES = {
    b"MATLAB ": f"a MATLAB file: with writetable, {_AS_TABLE}",
    b"\x89HDF": f"an HDF5 file: {_AS_TABLE}",
    b"\xd0\xcf\x11\xe0": f"an old Excel workbook (.xls), or one with a password: {_AS_SHEET}",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"): f"a document or a picture: {_AS_TABLE}",
    (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ"): "a compressed archive: unpack it first",
}
_BY_TEXT = {
    r"(?m)^ *(?:BEGIN ACDATA|VAR \S+ ?=)": f"an MDIF file, as from ADS or AWR: {_AS_SWEEPS}",
    r"(?m)^CITIFILE": f"a CITIfile: {_AS_SWEEPS}, or the traces as CSV",
    r"CST XY Data Exchange": f"a curve copied from CST: {_FROM_CST}",
    r"\A# Created by Octave": f"in Octave's text format: {_AS_TABLE}",
    r"\Aversion https://git-lfs": "a Git LFS pointer: fetch the file with `git lfs pull`",
    r"\A\s*<[?!a-zA-Z]": f"XML or a web page: {_AS_TABLE}",
    r'\A\s*(?:\{\s*"|\[\s*[\[{])': f"JSON: {_AS_TABLE}",
}
_TOUCHSTONE = r"(?im)^ *(?:\[version\]|# *[kmg]?hz +[syzgh] +(?:ma|db|ri)\b)"


def read_sheets(path: Path, needs_header: bool, account: Account) -> list[Sheet]:
    """The sheets in a file, or an InputError that says what it is and how to export it."""
    with naming(path):
        for suffixes, description in _BY_SUFFIX.items():
            if path.suffix.lower() in suffixes:
                raise InputError(f"this is {description}")
        data = read_bytes(path, MAX_FILE_BYTES)
        if not data:
            raise InputError("found no header, since the file is empty")
        for start, description in _BY_FIRST_BYTES.items():
            if data.startswith(start):
                raise InputError(f"this is {description}")
        if data.startswith(b"PK\x03\x04"):
            if b"xl/" not in data:
                raise InputError(f"this is a zip archive and no Excel workbook: unpack it, or {_AS_SHEET}")
            likeness, sheets = workbook_sheets(path, data, account)
        else:
            text = decode(data, fallback="cp1252")
            del data
            _refuse_known_text(text[:_HEAD_CHARACTERS])
            likeness, sheets = text_sheets(path, text, account)
        if not sheets or (needs_header and likeness == Likeness.NONE):
            advice = ", or give the columns' numbers with --control, --frequency, --gain and --phase"
            raise InputError(
                "found no header with numbers below it; expected a Touchstone file (.s1p, .s2p, .ts) or "
                f"columns such as control, gain_db, phase_deg{advice if sheets else ''}"
            )
    return sheets


def _refuse_known_text(head: str) -> None:
    for pattern, description in _BY_TEXT.items():
        if re.search(pattern, head):
            raise InputError(f"this is {description}")
    if re.search(_TOUCHSTONE, head):
        raise InputError("this is a Touchstone file: give it the suffix .s1p or .s2p, which tells its ports")
