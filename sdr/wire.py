"""Messages as msgpack maps, with arrays as {"dtype", "shape", "data"}."""

from typing import Any

import msgpack

from ..protocol.arrays import packable, to_array
from .arrays import Fields


def pack(fields: Fields) -> bytes:
    return msgpack.Packer(default=packable).pack(fields)


def unpack(frame: bytes) -> Fields | None:
    """The frame's map, or None if it holds none."""
    try:
        message = msgpack.unpackb(frame, object_hook=_array)
    except (KeyError, TypeError, ValueError, msgpack.UnpackException):
        return None
    return message if isinstance(message, dict) else None


def _array(item: Fields) -> Any:
    if "dtype" not in item:
        return item
    return to_array(item["dtype"], item["shape"], item["data"])
