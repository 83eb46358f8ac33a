"""Versioned .npz files with a JSON header, read without pickle and in bounded memory."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...model import InputError

MAX_BYTES = 1 << 30


def pack(kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """The bytes of an .npz file, whose array `header` is JSON with the format and its version."""
    text = json.dumps({"format": kind, "version": version, **header}, allow_nan=False)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def _unpack(data: bytes, kind: str) -> dict[str, NDArray[Any]]:
    """Every array of the file. `drivers.array_files` cannot serve, since it must be told their names."""
    if not data.startswith(b"PK"):
        raise InputError(f"not an {kind} file")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as members:
            if sum(member.file_size for member in members.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to over {MAX_BYTES} bytes")
        with np.load(io.BytesIO(data), allow_pickle=False) as members:
            return {name: np.asarray(members[name]) for name in members.files}
    except Exception as error:  # zipfile, zlib and numpy each have several errors of their own
        raise InputError(f"damaged, or not an {kind} file: {error}") from error


class Archive:
    """An unpacked file. Whatever is wrong with it is an InputError."""

    def __init__(self, data: bytes, kind: str, newest: int) -> None:
        self._arrays = _unpack(data, kind)
        try:
            self.header = json.loads(self._arrays["header"].tobytes())
        except (KeyError, ValueError, RecursionError) as error:
            raise InputError(f"not an {kind} file") from error
        if not isinstance(self.header, dict) or self.header.get("format") != kind:
            raise InputError(f"not an {kind} file")
        version = self.header.get("version")
        if type(version) is not int or not 1 <= version <= newest:
            raise InputError(
                f"format version {version!r}, but this isaccd reads up to version {newest}; upgrade isaccd"
            )
        self.version = version

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def array(self, name: str, dtype: DTypeLike, *shape: int) -> NDArray[Any]:
        """A finite array of exactly this type and shape, where −1 is any length."""
        array = self._arrays.get(name)
        if (
            array is None
            or array.dtype != dtype
            or array.ndim != len(shape)
            or any(wanted not in (-1, length) for wanted, length in zip(shape, array.shape, strict=True))
            or not np.isfinite(array).all()
        ):
            raise InputError(f"damaged: {name} is missing or malformed")
        return array

    def number(self, name: str) -> float:
        """A number that is not negative."""
        value = float(self.array(name, np.float64))
        if value < 0:
            raise InputError(f"damaged: {name} is negative")
        return value
