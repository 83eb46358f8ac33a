"""Reading an estimate from a file, or from a script's mapping, that holds the fields of a radio's message."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..csi.measured import Measured
from ..model import Estimate, InputError, States
from ..model.limits import MAX_STATES, MAX_SUBBANDS, MAX_WARDENS
from ..protocol.text import naming
from .array_files import ArrayFile, WantedArrays, read_arrays
from .radio.doubts import misspelt, real_valued
from .radio.fields import ESTIMATE_FIELDS, EstimateFormat, estimate_from_fields, numbers
from .radio.measurements import CHANNEL_FIELDS, MEASUREMENT_FIELDS, measured_from_fields
from .radio.values import Fields

Source = Path | Mapping[str, Any]

# An array may hold this many samples beside the echoes of as many targets as are allowed.
_SPARE_SAMPLES = 2**17


def source_name(source: Source) -> str:
    """What a message about it begins with."""
    return str(source) if isinstance(source, Path) else "the fields"


def read_estimate(
    source: Source, format: EstimateFormat, warn: Callable[[str], None] = warnings.warn
) -> Estimate:
    """Read it, or raise an InputError that names it. `warn` is told of what looks like a mistake."""
    name = source_name(source)
    max_samples = _SPARE_SAMPLES + MAX_WARDENS * format.geometry.atom_count**2
    file = _read(source, WantedArrays(ESTIMATE_FIELDS, ("h",), max_samples), "users", "measured")
    fields = _complex_fields(file)
    for warning in misspelt(file.names, fields, ESTIMATE_FIELDS):
        warn(f"{name}: {warning}")
    with naming(name):
        estimate = estimate_from_fields(fields, format)
    for warning in real_valued(fields):
        warn(f"{name}: {warning}")
    return estimate


def read_measured(
    source: Source, format: EstimateFormat, warn: Callable[[str], None] = warnings.warn
) -> tuple[Measured, States | None]:
    """The same for a measurement, with the `states` that it was made under if they are given."""
    name = source_name(source)
    geometry = format.geometry
    known = (*MEASUREMENT_FIELDS, "states")
    max_samples = _SPARE_SAMPLES + MAX_SUBBANDS * MAX_WARDENS * geometry.rx_antennas * geometry.tx_antennas
    file = _read(source, WantedArrays(known, ("users",), max_samples), "h", "per-atom")
    fields = file.with_pairs_joined({"users": 3, "echoes": 4, "wardens": 3})
    for warning in misspelt(file.names, fields, known) + real_valued(fields, CHANNEL_FIELDS):
        warn(f"{name}: {warning}")
    with naming(name):
        measured = measured_from_fields(fields, format)
        if fields.get("states") is None:
            return measured, None
        states = numbers(fields, "states")
        if states.dtype.kind == "c" or not ((states >= 0) & (states < MAX_STATES) & (states % 1 == 0)).all():
            raise InputError(f"states must be whole numbers from 0 to {MAX_STATES - 1}")
    return measured, states.astype(np.uint16)


def _read(source: Source, wanted: WantedArrays, other_anchor: str, other_kind: str) -> ArrayFile:
    """A file of the other kind of estimate is refused as such."""
    if not isinstance(source, Path):
        return ArrayFile(dict(source), list(source))
    try:
        return read_arrays(source, wanted)
    except InputError as error:
        if f"'{other_anchor}'" not in str(error).partition("the file holds")[2]:
            raise
        raise InputError(f'{error}. For such a file, set [radio] estimates = "{other_kind}"') from error


def _complex_fields(file: ArrayFile) -> Fields:
    fields = file.with_pairs_joined({"h": 2, "a": 2, "A": 3, "alpha": 1})
    alpha = file.fields.get("alpha", [])
    if np.shape(alpha) == (1, 2) and np.shape(fields.get("a", []))[:1] == (2,):
        fields["alpha"] = alpha  # a row vector for two targets, and no pair
    return fields
