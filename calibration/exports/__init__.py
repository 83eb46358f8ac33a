"""Readings of cells from what simulators, network analysers and spreadsheets export.

A Touchstone file is one sweep, whose name gives its control value (`touchstone`, `names`). Anything else is
a table: `blocks` or `workbook` cuts it into sheets, `headings` says what each column holds, `traces` picks
the columns with the response, `controls` finds the control, and `tables` joins them into readings.
Whatever is taken for granted on the way goes into an `Account`, and `Choices` overrule it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import InputError
from ..account import Account
from ..readings import Readings
from .choices import Choices
from .tables import table_readings
from .touchstone import is_touchstone, sweep_readings

__all__ = ["Choices", "files_in", "is_touchstone", "read_cells"]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".tab", ".xlsx")
_LEAST_REFERENCE = 1e-9


def files_in(path: Path) -> list[Path]:
    """A file itself, or a folder's Touchstone files, or else its tables."""
    if not path.is_dir():
        return [path]
    # macOS leaves a hidden twin of each file on a memory stick, and Excel one of each open workbook.
    files = sorted(file for file in path.glob("[!.]*") if not file.name.startswith("~$"))
    found = list(filter(is_touchstone, files)) or [f for f in files if f.suffix.lower() in _TABLE_SUFFIXES]
    if not found:
        raise InputError(
            f"{path}: no Touchstone files or tables ({', '.join(_TABLE_SUFFIXES)}) in this folder"
        )
    return found


@np.errstate(all="ignore")  # wild values are refused by name, with no warning from numpy before that
def read_cells(paths: Sequence[Path], choices: Choices, account: Account | None = None) -> Readings:
    """Each response is (S − background)/(reference − background). With no account, Python warns."""
    kept = account or Account()
    readings = _read(paths, choices, kept, with_control=True)
    leak = _single_response(choices.background, choices, kept, "background") if choices.background else 0
    unit = _single_response(choices.reference, choices, kept, "reference") - leak if choices.reference else 1
    if abs(unit) < _LEAST_REFERENCE:
        raise InputError(
            f"{choices.reference}: the reference is zero at the carrier, or equal to the background"
        )
    if account is None:
        for warning in kept.warnings:
            warnings.warn(warning, stacklevel=3)
    return replace(readings, response=(readings.response - leak) / unit)


def _read(paths: Sequence[Path], choices: Choices, account: Account, with_control: bool) -> Readings:
    sweeps = [path for path in paths if is_touchstone(path)]
    tables = [path for path in paths if not is_touchstone(path)]
    if not paths:
        raise InputError("there are no files besides the reference and the background")
    if sweeps and tables:
        raise InputError(f"{tables[0]} is no Touchstone file (.s1p, .s2p, .ts), unlike {sweeps[0]}")
    return (sweep_readings if sweeps else table_readings)(paths, choices, account, with_control)


def _single_response(path: Path, choices: Choices, account: Account, topic: str) -> complex:
    own = Account()
    columns = {role: name for role, name in choices.columns.items() if role != "control"}
    plain = replace(choices, where={}, control_pattern=None, columns={} if is_touchstone(path) else columns)
    responses = _read([path], plain, own, with_control=False).response
    if not np.allclose(responses, responses[0], rtol=0.1, atol=0):
        raise InputError(f"{path}: the {topic} must be one sweep, and this file holds {len(responses)}")
    taken = [text for part in ("response", "gain", "phase", "real") for text in own.notes.get(part, ())]
    account.note(topic, f"{path}: {'; '.join(taken)}")
    for warning in own.warnings:
        account.warn(warning)
    return complex(responses.mean())
