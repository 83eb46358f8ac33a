"""Messages as the serialised PMT dicts that GNU Radio's ZeroMQ message blocks exchange."""

import struct
from typing import Any

import numpy as np

from ...model import InputError
from .values import MAX_DEPTH, MAX_VALUES, Fields

_TRUE, _FALSE, _SYMBOL, _INT32, _REAL, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _INT64: ">q", _UINT64: ">Q", _REAL: ">d"}
# Indexed by a uniform vector's subtype.
_SAMPLES = [np.dtype(f">{kind}{size}") for size in (1, 2, 4, 8) for kind in "ui"]
_SAMPLES += [np.dtype(name) for name in (">f4", ">f8", ">c8", ">c16")]
# Up to GNU Radio 3.8.2 a dict has no tag of its own: it is a list of pairs, each beginning with a symbol.
_PLAIN_CELL = bytes([_PAIR, _PAIR, _SYMBOL])


def decode(frame: bytes | memoryview) -> Fields:
    """Return a dict, bare or from a PDU, with its uniform vectors as flat arrays; or raise an InputError."""
    reader = _Reader(memoryview(frame))
    message = reader.value(depth=0)
    if reader.position != len(frame):
        raise InputError("not one PMT: bytes follow its first value")
    if isinstance(message, tuple):
        message = message[0]
    if not isinstance(message, dict):
        raise InputError("expected a PMT dict, bare or as the metadata of a PDU")
    return message


def is_from_3_8(frame: bytes | memoryview) -> bool:
    """Whether a message's dict, bare or in a PDU, is a plain list of pairs."""
    return bytes(frame[:4]).startswith((_PLAIN_CELL, bytes([_PAIR]) + _PLAIN_CELL))


class _Reader:
    """Walks through one frame, and counts its values against the limit."""

    def __init__(self, frame: memoryview) -> None:
        self.frame = frame
        self.position = 0
        self.values = 0

    def take(self, size: int) -> memoryview:
        start, self.position = self.position, self.position + size
        if self.position > len(self.frame):
            raise InputError(f"not a whole PMT: it ends after {len(self.frame)} bytes")
        return self.frame[start : self.position]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def value(self, depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES:
            raise InputError(f"over the limit of {MAX_VALUES} values outside uniform vectors")
        tag = self.take(1)[0]
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _NUMBERS:
            return self.unpack(_NUMBERS[tag])[0]
        if tag == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if tag == _SYMBOL:
            return str(self.take(self.unpack(">H")[0]), "utf-8", "replace")
        if tag == _UNIFORM:
            return self.uniform_vector()
        if tag not in (_PAIR, _DICT, _VECTOR, _TUPLE):
            hint = '; if it is msgpack, set [radio] format = "msgpack"' if self.position == 1 else ""
            raise InputError(f"not a PMT: unknown tag 0x{tag:02x} at byte {self.position - 1}{hint}")
        if depth >= MAX_DEPTH:
            raise InputError(f"nested deeper than the limit of {MAX_DEPTH}")
        if tag == _DICT:
            return self.cells(depth + 1)
        if tag == _PAIR and self.at_plain_cell(self.position - 1):
            return self.plain_cells(depth + 1)
        if tag == _PAIR:
            return self.value(depth + 1), self.value(depth + 1)
        return [self.value(depth + 1) for _ in range(self.unpack(">I")[0])]

    def cells(self, depth: int) -> Fields:
        """A dict is a linked list, walked in a loop so that its length does not count as depth."""
        fields = {}
        tag = _DICT
        while tag == _DICT and self.take(1)[0] == _PAIR:
            key = self.value(depth)
            value = self.value(depth)
            if isinstance(key, str):
                fields.setdefault(key, value)  # as in GNU Radio, the first of two equal keys counts
            tag = self.take(1)[0]
        if tag != _NIL:
            raise InputError(f"not a PMT: a dict breaks off at byte {self.position - 1}")
        return fields

    def at_plain_cell(self, position: int) -> bool:
        return self.frame[position : position + len(_PLAIN_CELL)] == _PLAIN_CELL

    def plain_cells(self, depth: int) -> Any:
        """Such pairs are a dict only if nil ends them."""
        fields = {}
        while True:
            self.take(1)  # the tag of the pair that holds the key and the value
            key = self.value(depth)
            value = self.value(depth)
            fields.setdefault(key, value)
            if not self.at_plain_cell(self.position):
                break
            self.take(1)
        rest = self.value(depth)
        return fields if rest is None else [fields, rest]

    def uniform_vector(self) -> Any:
        subtype, count, padding = self.unpack(">BIB")
        if subtype >= len(_SAMPLES):
            raise InputError(f"not a PMT: unknown type of uniform vector 0x{subtype:02x}")
        self.take(padding)
        return np.frombuffer(self.take(count * _SAMPLES[subtype].itemsize), _SAMPLES[subtype])


def encode_for_3_8(value: Any) -> bytes:
    """GNU Radio up to 3.8.2 aborts on the tag of a dict."""
    return encode(value, cell_tag=_PAIR)


def encode(value: Any, cell_tag: int = _DICT) -> bytes:
    """Serialise a message or one of its values. Arrays, and lists of numbers, become flat uniform vectors."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool):
        return bytes([_NIL if value is None else _TRUE if value else _FALSE])
    if isinstance(value, dict):
        cells = (
            bytes([cell_tag, _PAIR]) + encode(key) + encode(item, cell_tag) for key, item in value.items()
        )
        return b"".join(cells) + bytes([_NIL])
    if isinstance(value, str):
        text = value.encode(errors="replace")[:0xFFFF].decode(errors="ignore").encode()
        return struct.pack(">BH", _SYMBOL, len(text)) + text
    if isinstance(value, int):
        if -(2**31) <= value < 2**31:
            return struct.pack(">Bi", _INT32, value)
        return struct.pack(">Bq", _INT64, value) if value < 2**63 else struct.pack(">BQ", _UINT64, value)
    if isinstance(value, float):
        return struct.pack(">Bd", _REAL, value)
    array = np.asarray(value)
    # GNU Radio 3.10.0 to 3.10.4 swap the parts of single-precision complex samples.
    dtype = np.dtype(">c16") if array.dtype.kind == "c" else array.dtype.newbyteorder(">")
    header = struct.pack(">BBIBB", _UNIFORM, _SAMPLES.index(dtype), array.size, 1, 0)
    return header + array.astype(dtype).tobytes()
