"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
States = NDArray[np.uint16]


def frozen(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only copy in C order, so that what was certified cannot change afterwards."""
    array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def row_mean(values: Real) -> Real:
    """The mean over the first axis. numpy's own takes longer to start than one row takes to certify."""
    return values[0] if len(values) == 1 else values.mean(axis=0)
