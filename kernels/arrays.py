"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
States = NDArray[np.uint16]


def cannot_change(array: NDArray[Any]) -> bool:
    """Whether it is read-only, as is the memory that it shows, and lies as the kernels expect."""
    flags, base = array.flags, array.base
    if flags.writeable or not (flags.c_contiguous and flags.aligned):
        return False
    return base is None or type(base) is bytes or (type(base) is np.ndarray and cannot_change(base))


def frozen(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only copy in C order, so that what was certified cannot change afterwards.

    A view of a message's bytes needs no copy.
    """
    if type(values) is np.ndarray and values.dtype == dtype and cannot_change(values):
        memory = values.base
        if type(memory.base if type(memory) is np.ndarray else memory) is bytes:
            return values
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array
