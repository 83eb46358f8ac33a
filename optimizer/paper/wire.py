"""Messages between a Worker and its process: a length, then msgpack of arrays and the model's values."""

import dataclasses
import struct
from typing import Any

import msgpack
import numpy as np

from ...model import Beams, Estimate, Geometry, Pattern, Service, Stack
from ...model.arrays import frozen
from ...model.network import Scattering

_LENGTH = struct.Struct("<Q")
_TYPES = {kind.__name__: kind for kind in (Beams, Estimate, Geometry, Pattern, Scattering, Service, Stack)}


def encode(*message: Any) -> bytes:
    body: Any = msgpack.packb(message, default=_plain)
    return _LENGTH.pack(len(body)) + body


def take_message(buffer: bytearray) -> tuple[Any, ...] | None:
    """Remove and return the first message, if all of it is there."""
    if len(buffer) < _LENGTH.size:
        return None
    end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
    if len(buffer) < end:
        return None
    body = bytes(buffer[_LENGTH.size : end])
    del buffer[:end]
    return msgpack.unpackb(body, object_hook=_rebuilt, use_list=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {"type": type(value).__name__, **fields}


def _rebuilt(fields: dict[str, Any]) -> Any:
    if "dtype" in fields:
        return frozen(
            np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"]), fields["dtype"]
        )
    return _TYPES[fields.pop("type")](**fields)
