"""Reading an estimate from a file that holds the fields of an estimate message."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..model import Estimate
from ..model.limits import MAX_WARDENS
from .array_files import ArrayFile, Wanted, read_arrays
from .radio.doubts import misspelt, real_valued
from .radio.fields import ESTIMATE_FIELDS, EstimateFormat, estimate_from_fields
from .radio.values import Fields
from .text import naming

_SPARE_SAMPLES = 2**17


def read_estimate(
    path: Path, format: EstimateFormat, warn: Callable[[str], None] = warnings.warn
) -> Estimate:
    """Read a file, or raise an InputError that names it. `warn` is told of what looks like a mistake."""
    max_samples = _SPARE_SAMPLES + MAX_WARDENS * format.geometry.atom_count**2
    file = read_arrays(path, Wanted(ESTIMATE_FIELDS, ("h",), max_samples))
    fields = _complex_fields(file)
    for doubt in misspelt(file.names, fields, ESTIMATE_FIELDS):
        warn(f"{path}: {doubt}")
    with naming(path):
        estimate = estimate_from_fields(fields, format)
    for doubt in real_valued(fields):
        warn(f"{path}: {doubt}")
    return estimate


def _complex_fields(file: ArrayFile) -> Fields:
    fields = file.with_pairs_joined({"h": 2, "a": 2, "A": 3, "alpha": 1})
    alpha = file.fields.get("alpha", [])
    if np.shape(alpha) == (1, 2) and np.shape(fields.get("a", []))[:1] == (2,):
        fields["alpha"] = alpha  # a row vector for two targets, and no pair
    return fields
