"""Named arrays from a NumPy, MATLAB or JSON file. The content decides which, not the name."""

from pathlib import Path

from ...model import InputError
from ...protocol.text import naming, open_bytes
from .contents import ArrayFile, WantedArrays
from .json_file import read_json
from .matlab import matlab_version, read_matlab
from .npz import read_npz

__all__ = ["ArrayFile", "WantedArrays", "read_arrays"]

# A workspace may hold far more than what is wanted from it.
_MAX_OTHER_BYTES = 2**30
_HEAD_BYTES = 128
_RESAVE = "in MATLAB or Octave, save it with the option -v7"
_UNREADABLE = {
    b"\x89HDF": f"an HDF5 file that is no .mat file: {_RESAVE}; in Python, use numpy.savez",
    b"# Created by Octave": f"in Octave's text format, which cannot be read: {_RESAVE}",
    b"Octave-1-": f"in Octave's binary format, which cannot be read: {_RESAVE}",
    b"\x93NUMPY": "a single .npy array: save the arrays by name, as in numpy.savez(file, h=h, a=a)",
    b"\x80": "a pickle or other binary data, which is never read: use numpy.savez",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}


def read_arrays(path: Path, wanted: WantedArrays) -> ArrayFile:
    """Those of the wanted arrays that the file holds, or an InputError that names the file and the cause."""
    with naming(path), open_bytes(path, _MAX_OTHER_BYTES + wanted.max_bytes) as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        if not head:
            raise InputError("the file is empty")
        if head.startswith(b"PK"):
            return read_npz(file, wanted)
        if version := matlab_version(head):
            return read_matlab(file, version, wanted)
        for start, description in _UNREADABLE.items():
            if head.startswith(start):
                raise InputError(f"this is {description}")
        return read_json(file, wanted)
