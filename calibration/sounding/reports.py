"""Arrays in what the radio reports. GNU Radio sends them flat, and others add axes of size 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...drivers.radio.fields import numbers
from ...model import InputError
from ...model.limits import MAX_AMPLITUDE


def reported(fields: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """The finite numbers of a field in the given shape, where −1 is any length; or an InputError."""
    array = numbers(fields, name)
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
