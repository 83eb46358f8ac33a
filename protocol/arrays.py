"""Arrays in msgpack, which has no type for them: a dtype's name, a shape, and the bytes in C order."""

import math
from typing import Any

import numpy as np

from .quoting import shown

_MAX_AXES = 16
_MAX_AXIS_LENGTH = 2**31
_KINDS = ("c8", "c16", "f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")
# Only these names are looked up. numpy would also take that of objects, or of a structure.
_DTYPES = {order + kind: np.dtype(order + kind) for order in "<>" for kind in _KINDS}
# A name that gives no byte order is read as little-endian, whatever this machine is.
_DTYPES |= {name: _DTYPES[f"<{kind}"] for kind in _KINDS for name in (kind, np.dtype(kind).name)}
_DTYPES |= {f"|{kind}": np.dtype(kind) for kind in ("i1", "u1")}


def packable(value: Any) -> Any:
    """msgpack's `default` hook: numpy's scalars become Python's, and arrays {"dtype", "shape", "data"}."""
    if isinstance(value, np.generic):
        return value.item()
    array = np.asarray(value)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"a message cannot hold a {type(value).__name__} of {array.dtype}")
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}


def to_array(dtype: Any, shape: Any, data: Any) -> np.ndarray:
    """A read-only view of `data`. The text of a ValueError is made to follow the field's name."""
    sample = _DTYPES.get(dtype) if type(dtype) is str else None
    if sample is None:
        raise ValueError(f"has dtype {shown(dtype)}, expected a type of number such as '<c16' or '<c8'")
    if not _is_shape(shape):
        raise ValueError(f"has shape {shown(shape)}, expected a short list of sizes")
    if type(data) is not bytes:
        raise ValueError(f"has data of type {type(data).__name__}, expected bin")
    needed = math.prod(shape) * sample.itemsize
    if len(data) != needed:
        raise ValueError(f"has {len(data)} bytes, but shape {shown(shape)} of {dtype} needs {needed}")
    try:
        return np.ndarray(shape, sample, data)
    except ValueError:  # no samples, but axes whose product overflows
        raise ValueError(f"has the impossible shape {shown(shape)}") from None


def _is_shape(shape: Any) -> bool:
    if type(shape) is not list or len(shape) > _MAX_AXES:
        return False
    for size in shape:  # noqa: SIM110, a generator takes twice as long, several times in each message
        if type(size) is not int or not 0 <= size < _MAX_AXIS_LENGTH:
            return False
    return True
