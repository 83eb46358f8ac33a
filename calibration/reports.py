"""Arrays in what the radio reports. GNU Radio sends them flat, and others add axes of size 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import InputError
from ..model.limits import MAX_AMPLITUDE


def reported(fields: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """The finite numbers of a field in the given shape, where −1 is any length; or an InputError."""
    if name not in fields:
        raise InputError(f"{name} is missing")
    try:
        array = np.asarray(fields[name])
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers") from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} is not an array of numbers")
    if not np.abs(array).max(initial=0) <= MAX_AMPLITUDE:
        raise InputError(f"{name} has non-finite or absurdly large values")
    expected = ", ".join("any" if length < 0 else str(length) for length in shape)
    wrong = InputError(f"{name} has shape {array.shape}, expected ({expected})")
    try:
        shaped = array.reshape(shape)
    except ValueError as error:
        raise wrong from error
    if array.squeeze().ndim > 1 and array.squeeze().shape != shaped.squeeze().shape:
        raise wrong
    return shaped
