"""Messages between a Runner and the process that it started: a length, then a pickle.

Objects that both sides hold already are only named. So a large stack travels once, and what comes back
refers to the very objects that were sent.
"""

import io
import pickle
import struct
from collections.abc import Mapping
from typing import Any

READ_BYTES = 1 << 20
_LENGTH = struct.Struct("<Q")

# By the `id` that each has in the parent.
Shared = Mapping[int, object]


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, shared: Shared) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._names = {id(value): name for name, value in shared.items()}

    def persistent_id(self, obj: object) -> int | None:
        return self._names.get(id(obj))


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: Shared) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, pid: int) -> object:
        return self._shared[pid]


def encode(message: tuple[Any, ...], shared: Shared) -> bytes:
    """The pickled message, after its length."""
    body = io.BytesIO()
    _Pickler(body, shared).dump(message)
    return _LENGTH.pack(body.tell()) + body.getbuffer()


def take_message(buffer: bytearray, shared: Shared) -> tuple[Any, ...] | None:
    """Remove and return the first message, if all of it is there."""
    if len(buffer) < _LENGTH.size:
        return None
    end = _LENGTH.size + _LENGTH.unpack_from(buffer)[0]
    if len(buffer) < end:
        return None
    body = io.BytesIO(buffer[_LENGTH.size : end])
    del buffer[:end]
    return _Unpickler(body, shared).load()
