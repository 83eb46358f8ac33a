"""Readings of cells from what simulators, network analysers and spreadsheets export.

A Touchstone file is one sweep, whose name gives its control value (`touchstone`, `names`, `labels`).
Anything else is a table, and goes through these steps:

1. `formats` tells its kind, and `text_file` or `workbook` gives its rows.
2. `blocks` cuts the rows into sheets. A `Sheet` is one header with the `Column`s below it.
3. `headings` gives each column a role, such as "frequency" or "phase".
4. `selection`, `traces` and `redundancy` pick the traces. A `Trace` is a column with one component of the
   wanted S-parameter. An entry is an S-parameter's name, and a variable is anything that may have been swept.
5. `controls` finds the variable that tunes the cell, and `units` converts the numbers.
6. `tables` joins the traces into complex responses at the carrier.

Whatever is assumed on the way goes into a `ReadReport`, which the user is shown. `ReadOptions` overrule it.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....model import InputError
from ..readings import Readings
from ..report import ReadReport
from .options import ReadOptions
from .tables import table_readings
from .touchstone import is_touchstone, sweep_readings

__all__ = ["ReadOptions", "files_in", "read_cells"]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".tab", ".xlsx")
_MIN_REFERENCE_AMPLITUDE = 1e-9  # −180 dB
_MAX_REFERENCE_SCATTER = 0.1  # of repeated sweeps, relative to the first


def files_in(path: Path) -> list[Path]:
    """A file itself, or a folder's Touchstone files, or else its tables."""
    if not path.is_dir():
        return [path]
    # macOS leaves hidden ._ files on a memory stick, and Excel a ~$ file beside each open workbook.
    files = sorted(file for file in path.glob("[!.]*") if not file.name.startswith("~$"))
    found = list(filter(is_touchstone, files)) or [f for f in files if f.suffix.lower() in _TABLE_SUFFIXES]
    if not found:
        raise InputError(
            f"{path}: no Touchstone files or tables ({', '.join(_TABLE_SUFFIXES)}) in this folder"
        )
    return found


@np.errstate(all="ignore")  # wild values are refused by name, with no warning from numpy before that
def read_cells(paths: Sequence[Path], options: ReadOptions, report: ReadReport) -> Readings:
    """Each response is (S − background)/(reference − background)."""
    readings = _read(paths, options, report, with_control=True)
    leak = _single_response(options.background, options, report, "background") if options.background else 0
    full_scale = (
        _single_response(options.reference, options, report, "reference") - leak if options.reference else 1
    )
    if abs(full_scale) < _MIN_REFERENCE_AMPLITUDE:
        raise InputError(
            f"{options.reference}: the reference is zero at the carrier, or equal to the background"
        )
    return replace(readings, response=(readings.response - leak) / full_scale)


def _read(paths: Sequence[Path], options: ReadOptions, report: ReadReport, with_control: bool) -> Readings:
    sweeps = [path for path in paths if is_touchstone(path)]
    tables = [path for path in paths if not is_touchstone(path)]
    if not paths:
        raise InputError("there are no files besides the reference and the background")
    if sweeps and tables:
        raise InputError(f"{tables[0]} is no Touchstone file (.s1p, .s2p, .ts), unlike {sweeps[0]}")
    return (sweep_readings if sweeps else table_readings)(paths, options, report, with_control)


def _single_response(path: Path, options: ReadOptions, report: ReadReport, topic: str) -> complex:
    own = ReadReport()
    columns = {role: name for role, name in options.columns.items() if role != "control"}
    plain = replace(options, where={}, control_pattern=None, columns={} if is_touchstone(path) else columns)
    responses = _read([path], plain, own, with_control=False).response
    if not np.allclose(responses, responses[0], rtol=_MAX_REFERENCE_SCATTER, atol=0):
        raise InputError(f"{path}: the {topic} must be one sweep, and this file holds {len(responses)}")
    taken = [text for part in ("response", "gain", "phase", "real") for text in own.notes.get(part, ())]
    report.note(topic, f"{path}: {'; '.join(taken)}")
    for warning in own.warnings:
        report.warn(warning)
    return complex(responses.mean())
