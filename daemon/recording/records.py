"""The recording format, version 4. docs/recording.md specifies it, and what each version added."""

import re
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np

from ...errors import InputError
from ...protocol.arrays import packable, to_array
from .schema import wrong_field

Record = dict[str, Any]

VERSION = 4
MAGIC = b"isaccd-recording\n"
HEADER = MAGIC + struct.pack("<I", VERSION)
# How the names begin of the files that have every record, and of those of the long history.
WHOLE = "isaccd"
HISTORY = "history"
PATTERN = f"{WHOLE}-*.rec"
RADII = ("h_radius", "a_radius", "A_radius")
BAND = ("h", "a", "left", "right", "alpha", "h_radius", "a_radius", "echo_radius")

_FRAME = struct.Struct("<II")  # the body's length and its CRC-32
_ARRAY = 1  # the msgpack extension type
_DTYPE_OF_KIND = {"c": "<c16", "f": "<f8", "u": "<u2"}


def cause_of(plan: Record) -> str | None:
    """The word that a hold's reason begins with. None for a covert plan."""
    return None if plan["covert"] else plan["reason"].partition(":")[0]


def frame(record: Record) -> bytes:
    """A record as it is stored: its length, its checksum and its body."""
    body = msgpack.Packer(default=_pack_array, unicode_errors="replace").pack(record)
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def _pack_array(array: np.ndarray) -> msgpack.ExtType:
    dtype = _DTYPE_OF_KIND[array.dtype.kind]
    parts = packable(array.astype(dtype, copy=False))
    return msgpack.ExtType(_ARRAY, msgpack.Packer().pack([parts["dtype"], parts["shape"], parts["data"]]))


def _unpack_array(code: int, packed: bytes) -> np.ndarray:
    dtype, shape, data = msgpack.unpackb(packed)
    if code != _ARRAY or dtype not in _DTYPE_OF_KIND.values():
        raise ValueError("not an array")
    return to_array(dtype, shape, data)


def numbered_files(folder: Path, prefix: str) -> list[Path]:
    """The files of one series, oldest first. One that was given another name is no longer the recorder's."""
    name = re.compile(rf"{prefix}-\d{{8}}-\d{{8}}T\d{{6}}Z\.rec")
    return sorted(path for path in folder.iterdir() if name.fullmatch(path.name))


def read_file(path: Path, damaged: Callable[[str], None]) -> Iterator[Record]:
    """Yield a file's records. Whatever cannot be read is described to `damaged` and passed over."""
    try:
        with path.open("rb") as file:
            header = file.read(len(HEADER))
            if len(header) < len(HEADER) and MAGIC.startswith(header[: len(MAGIC)]):
                damaged(f"{path}: ends before its first record")
            elif not header.startswith(MAGIC):
                raise InputError(f"{path}: not an isaccd recording")
            elif not 1 <= (version := int.from_bytes(header[len(MAGIC) :], "little")) <= VERSION:
                raise InputError(
                    f"{path}: a recording of version {version}; this isaccd reads 1 to {VERSION}"
                )
            else:
                yield from _records(file, lambda problem: damaged(f"{path}: {problem}"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error


def _records(file: BinaryIO, damaged: Callable[[str], None]) -> Iterator[Record]:
    start = file.tell()
    size = file.seek(0, 2)
    file.seek(start)
    while head := file.read(_FRAME.size):
        length, checksum = _FRAME.unpack(head.ljust(_FRAME.size, b"\xff"))
        if not 0 < length <= size - file.tell():
            left_out = f"its last {size - start} bytes are left out"
            damaged(f"cut short at byte {start}, as by a kill or a full disk; {left_out}")
            return
        body = file.read(length)
        try:
            record = msgpack.unpackb(body, ext_hook=_unpack_array) if zlib.crc32(body) == checksum else None
        except (ValueError, TypeError, msgpack.UnpackException):
            record = None
        if not isinstance(record, dict):
            damaged(f"the record at byte {start} is damaged and left out")
        elif name := wrong_field(record):
            damaged(f"the record at byte {start} has no valid {name}, and is left out")
        else:
            yield record
        start = file.tell()
