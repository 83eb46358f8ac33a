"""What a decoded message may hold, in either format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model import InputError
from ...protocol.quoting import shown

MAX_DEPTH = 16
# Samples in arrays do not count. One byte can decode to a hundred, so this is what bounds memory.
MAX_VALUES = 65536

Fields = dict[str, Any]


@dataclass(frozen=True)
class Unreadable:
    """Takes the place of a broken array, which is an error only if its field is one that we use."""

    problem: str


def single(value: Any) -> Any:
    """The one value in an array or a list of size 1, or else the value itself. To MATLAB a number is 1×1."""
    while isinstance(value, list) and len(value) == 1:
        (value,) = value
    return value.item() if isinstance(value, np.ndarray | np.number) and value.size == 1 else value


def whole_number(fields: Mapping[str, Any], name: str) -> int:
    """A counter. MATLAB and JavaScript send those as floats."""
    value = single(fields.get(name))
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or not -(2**63) <= value < 2**64:
        raise InputError(f"{name} is {'missing' if value is None else shown(value)}, expected an integer")
    return value
