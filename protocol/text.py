"""Reading files that people saved, whatever their editor did to them."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError


@contextmanager
def open_bytes(path: Path, max_bytes: int) -> Iterator[BinaryIO]:
    """Open a file so that it can be read in any order, or raise an InputError that names it and the cause."""
    with ExitStack() as stack:
        try:
            file: BinaryIO = stack.enter_context(path.open("rb"))
            size = os.fstat(file.fileno()).st_size
            if size == 0:  # a pipe or a device shows its size only by ending
                file = io.BytesIO(file.read(max_bytes + 1))
                size = len(file.getvalue())
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
        if size > max_bytes:
            raise InputError(f"{path}: larger than the limit of {max_bytes} bytes")
        yield file


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return a file's content, or raise an InputError that names the file and the cause."""
    with open_bytes(path, max_bytes) as file:
        try:
            return file.read()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Begin every InputError from within with the file, or the part of one, that it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {str(error).removeprefix(f'{source}: ')}") from error


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    """Return a text file with LF line ends and no byte-order mark.

    A legacy code page cannot be recognised, so it is refused unless the caller, to whom only
    the ASCII characters matter, names a `fallback`.
    """
    with naming(path):
        return decode(read_bytes(path, max_bytes), fallback)


def decode(data: bytes, fallback: str | None = None) -> str:
    """As `read_text`, for what has been read already."""
    encoding = json.detect_encoding(data).removesuffix("-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"line {line} is not valid {encoding.upper()} "
                f"(byte 0x{data[error.start]:02x}); save the file as UTF-8"
            ) from error
        text = data.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
