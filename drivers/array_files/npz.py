"""Arrays from NumPy's .npz archives. Nothing is ever unpickled."""

import io
import warnings
import zipfile
from typing import Any, BinaryIO

import numpy as np

from ...model import InputError
from .contents import ArrayFile, WantedArrays

_MAX_HEADER_BYTES = 10_000


def read_npz(file: BinaryIO, wanted: WantedArrays) -> ArrayFile:
    """The wanted arrays. Each one's size is checked before it is unpacked."""
    try:
        with zipfile.ZipFile(file) as archive, warnings.catch_warnings(action="ignore"):
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if "[Content_Types].xml" in members:
                raise InputError("this is a spreadsheet or a document; expected .npz, .mat or JSON")
            fields = {name: _array(name, archive, members[name], wanted) for name in wanted.among(members)}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and numpy's header parser each fail in ways of their own
        raise InputError(f"a damaged .npz file: {str(error)[:200] or type(error).__name__}") from error
    return ArrayFile(fields, list(members))


def _array(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, wanted: WantedArrays) -> Any:
    if member.file_size > wanted.max_bytes + _MAX_HEADER_BYTES:
        raise InputError(f"{name} unpacks to {member.file_size} bytes, over the limit of {wanted.max_bytes}")
    with archive.open(member) as packed:
        data = packed.read(member.file_size)
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(f"{name} holds pickled objects, which are never read: save numbers") from error
