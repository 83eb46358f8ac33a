"""The byte stream as records: a byte for the kind, a length of 2 bytes, and the content."""

import struct
from enum import IntEnum

_HEAD = struct.Struct(">BH")
RECORD_OVERHEAD = _HEAD.size
LONGEST_RECORD = 0xFFFF


class RecordKind(IntEnum):
    """A receiver passes over any kind that it does not know."""

    DATAGRAM = 1
    MESSAGE = 2
    FILE_NAME = 3
    FILE_PIECE = 4
    FILE_END = 5  # with the file's SHA-256


Record = tuple[int, bytes]


def write_record(kind: int, content: bytes) -> bytes:
    return _HEAD.pack(kind, len(content)) + content


class RecordReader:
    def __init__(self) -> None:
        self._kept = bytearray()

    def feed(self, stream: bytes) -> list[Record]:
        """The records that these next bytes complete."""
        self._kept += stream
        records = []
        while len(self._kept) >= _HEAD.size:
            kind, length = _HEAD.unpack_from(self._kept)
            if len(self._kept) < (end := _HEAD.size + length):
                break
            records.append((kind, bytes(self._kept[_HEAD.size : end])))
            del self._kept[:end]
        return records
