"""Messages as msgpack maps, with arrays as {"dtype", "shape", "data"}."""

from typing import Any

import msgpack
import numpy as np

from .arrays import Fields


def pack(fields: Fields) -> bytes:
    return msgpack.Packer(default=_plain).pack(fields)


def unpack(frame: bytes) -> Fields | None:
    """The frame's map, or None if it holds none."""
    try:
        message = msgpack.unpackb(frame, object_hook=_array)
    except (KeyError, TypeError, ValueError, msgpack.UnpackException):
        return None
    return message if isinstance(message, dict) else None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    array = np.asarray(value)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"a message cannot hold a {type(value).__name__} of {array.dtype}")
    return {"dtype": array.dtype.str, "shape": array.shape, "data": array.tobytes()}


def _array(item: Fields) -> Any:
    if "dtype" not in item:
        return item
    return np.frombuffer(item["data"], item["dtype"]).reshape(item["shape"])
