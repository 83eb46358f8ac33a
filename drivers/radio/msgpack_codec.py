"""Messages as msgpack maps. msgpack-numpy's maps are read here too, because its own decoder can unpickle."""

import threading
from typing import Any

import msgpack

from ...model import InputError
from ...protocol.arrays import packable, to_array
from ...protocol.quoting import shown
from .values import MAX_DEPTH, MAX_VALUES, Fields, Unreadable

_MAX_LENGTH = 4096  # of one list or map
_PACKERS = threading.local()  # making one takes as long as packing a plan


def encode(fields: Fields) -> bytes:
    """A message as one frame, with each array as a map."""
    if (packer := getattr(_PACKERS, "own", None)) is None:
        packer = _PACKERS.own = msgpack.Packer(default=packable, unicode_errors="backslashreplace")
    return packer.pack(fields)


def decode(frame: bytes | memoryview) -> Fields:
    """Return the frame's map with its arrays as numpy arrays, or raise an InputError."""
    builder = _Builder()
    try:
        message = msgpack.unpackb(
            frame,
            object_pairs_hook=builder.map,
            list_hook=builder.counted,
            strict_map_key=False,
            unicode_errors="surrogateescape",  # old packers send samples as str
            timestamp=1,
            max_array_len=_MAX_LENGTH,
            max_map_len=_MAX_LENGTH,
        )
    except InputError:
        raise
    except msgpack.StackError:
        raise InputError(f"nested deeper than the limit of {MAX_DEPTH}") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"not msgpack ({_problem(error)}){_hint(frame)}") from None
    if not isinstance(message, dict):
        raise InputError(f"expected a msgpack map, got {type(message).__name__}")
    if builder.containers > MAX_DEPTH:
        _check_depth(message)
    return message


class _Builder:
    """msgpack's hooks, which see each container as it is completed."""

    def __init__(self) -> None:
        self.containers = self.values = 0

    def counted(self, items: list[Any]) -> list[Any]:
        self.containers += 1
        self.values += len(items)
        if self.values > MAX_VALUES:
            raise InputError(f"over the limit of {MAX_VALUES} values outside arrays")
        return items

    def map(self, pairs: Any) -> Any:
        fields = {}
        for key, value in self.counted(list(pairs)):
            if type(key) is str:
                fields[key] = value
            elif type(key) is bytes:
                fields[key.decode("latin-1")] = value
        if "data" not in fields or "v" in fields:
            return fields
        if "dtype" in fields or "nd" in fields:
            return _array(fields)
        return _complex(fields["data"]) if fields.get("complex") is True else fields


def _array(fields: Fields) -> Any:
    """From our map or msgpack-numpy's, which has `type` for the dtype and `nd` false for a scalar."""
    dtype = _text(fields.get("dtype", fields.get("type")))
    scalar = fields.get("nd") is False
    data = fields["data"]
    if type(data) is str:
        data = data.encode("utf-8", "surrogateescape")
    try:
        array = to_array(dtype, [] if scalar else fields.get("shape"), data)
    except ValueError as error:
        return Unreadable(str(error))
    return array.item() if scalar else array


def _complex(text: Any) -> complex | Unreadable:
    try:
        return complex(_text(text))
    except (TypeError, ValueError):
        return Unreadable(f"is {shown(text)}, expected a complex number")


def _text(value: Any) -> Any:
    return value.decode("latin-1") if type(value) is bytes else value


def _check_depth(message: Fields) -> None:
    level: list[Any] = [message]
    for _ in range(MAX_DEPTH):
        members = (item.values() if isinstance(item, dict) else item for item in level)
        level = [value for values in members for value in values if isinstance(value, dict | list)]
    if level:
        raise InputError(f"nested deeper than the limit of {MAX_DEPTH}")


def _problem(error: Exception) -> str:
    return "bytes follow its first value" if isinstance(error, msgpack.ExtraData) else str(error) or "bad tag"


def _hint(frame: bytes | memoryview) -> str:
    start = bytes(frame[:2])
    if start in (b"\x09\x07", b"\x07\x09"):
        return '; it looks like a GNU Radio PMT: set [radio] format = "gnuradio"'
    if start == b"\x07\x07":
        return '; it looks like a PMT of GNU Radio 3.8: set [radio] format = "gnuradio-3.8"'
    if start in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        return "; it looks like a pickle, which is never read: use msgpack in place of send_pyobj"
    return "; it looks like JSON" if start == b'{"' else ""
