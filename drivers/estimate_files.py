"""Reading an estimate from a NumPy, MATLAB or JSON file. The content decides which, not the name."""

import io
import json
import multiprocessing
import warnings
import zipfile
from faulthandler import disable as disable_crash_report
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from ..model import Estimate, InputError
from ..model.limits import MAX_WARDENS
from .radio.fields import ESTIMATE_FIELDS, EstimateFormat, estimate_from_fields, numbers
from .radio.values import Fields, shown
from .text import read_bytes, read_text

_MAX_OTHER_BYTES = 2**28
_MAX_JSON_BYTES = 2**26
_MAT_TIMEOUT_S = 120
_RESAVE = "in MATLAB or Octave, save it with the option -v7"
_UNREADABLE = {
    b"MATLAB 7.3": f"a MATLAB 7.3 file, which cannot be read: {_RESAVE}",
    b"\x89HDF": f"an HDF5 file, which cannot be read: {_RESAVE}",
    b"# Created by Octave": f"in Octave's text format, which cannot be read: {_RESAVE}",
    b"Octave-1-": f"in Octave's binary format, which cannot be read: {_RESAVE}",
    b"\x93NUMPY": "a single .npy array: save h and a together, with numpy.savez(file, h=h, a=a)",
    b"\x80": "a pickle or other binary data, which is never read: use numpy.savez",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
}


def read_estimate(path: Path, format: EstimateFormat) -> Estimate:
    """Read a file with the fields of an estimate message, or raise an InputError that names it."""
    # Counted after decompression, so that a small file cannot fill the memory.
    max_samples = 2**17 + MAX_WARDENS * format.geometry.atom_count**2
    data = read_bytes(path, _MAX_OTHER_BYTES + 16 * max_samples)
    try:
        if data.startswith(b"PK"):
            fields = _npz_fields(data, max_samples)
        elif data[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
            fields = _mat_fields(data, max_samples)
        else:
            _refuse_known_kinds(data)
            fields = _json_fields(read_text(path, _MAX_JSON_BYTES, fallback="latin-1"))
        return estimate_from_fields(fields, format)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error


def _refuse_known_kinds(data: bytes) -> None:
    if not data.strip():
        raise InputError("the file is empty")
    for start, description in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"this is {description}")


def _need_channels(names: list[str]) -> None:
    if "h" not in names:
        raise InputError(f"h is missing; the file holds {shown(sorted(names))}")


def _npz_fields(data: bytes, max_samples: int) -> Fields:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            _need_channels(list(members))
            wanted = [name for name in ESTIMATE_FIELDS if name in members]
            return {name: _npy(name, archive, members[name], max_samples) for name in wanted}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and numpy's header parser each fail in ways of their own
        raise InputError(f"a damaged .npz file: {error or type(error).__name__}") from error


def _npy(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo, max_samples: int) -> Any:
    if member.file_size > 16 * max_samples:
        raise InputError(f"{name} unpacks to {member.file_size} bytes, over the limit of {16 * max_samples}")
    try:
        return np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(f"{name} holds pickled objects, which are never read: save numbers") from error


def _mat_fields(data: bytes, max_samples: int) -> Fields:
    """scipy's reader can crash the interpreter on a damaged file, so it runs in a child process."""
    import scipy.io  # noqa: F401  (loaded once here, and not in each child)

    processes = multiprocessing.get_context("fork")
    receiver, sender = processes.Pipe(duplex=False)
    child = processes.Process(target=_convert_mat, args=(data, max_samples, sender), daemon=True)
    child.start()
    sender.close()
    try:
        answer = receiver.recv_bytes() if receiver.poll(_MAT_TIMEOUT_S) else b""
    except EOFError:
        answer = b""
    finally:
        child.kill()
        child.join()
        receiver.close()
    if not answer.startswith(b"PK"):
        raise InputError(answer.decode() or "a damaged .mat file")
    return _npz_fields(answer, max_samples)


def _convert_mat(data: bytes, max_samples: int, sender: Connection) -> None:
    disable_crash_report()
    warnings.simplefilter("ignore")
    try:
        fields, answer = _load_mat(data, max_samples), io.BytesIO()
        _need_channels([name for name in fields if not name.startswith("__")])
        arrays: Fields = {name: numbers(fields, name) for name in ESTIMATE_FIELDS if name in fields}
        np.savez(answer, **arrays)
        sender.send_bytes(answer.getvalue())
    except Exception as error:
        problem = str(error) if isinstance(error, InputError) else f"a damaged .mat file: {error}"
        sender.send_bytes(problem.encode(errors="replace"))


def _load_mat(data: bytes, max_samples: int) -> Fields:
    """The variables, or the fields of the file's only struct."""
    from scipy.io import loadmat, whosmat

    listed = {name: (shape, kind) for name, shape, kind in whosmat(io.BytesIO(data))}
    structs = [name for name, (shape, kind) in listed.items() if (shape, kind) == ((1, 1), "struct")]
    if "h" not in listed and len(structs) == 1:
        return loadmat(io.BytesIO(data), variable_names=structs, simplify_cells=True)[structs[0]]
    _need_channels(list(listed))
    wanted = [name for name in ESTIMATE_FIELDS if name in listed]
    for name in wanted:
        if np.prod(listed[name][0], dtype=float) > max_samples:
            raise InputError(f"{name} has shape {listed[name][0]}, over the limit of {max_samples} samples")
    return loadmat(io.BytesIO(data), variable_names=wanted)


def _json_fields(text: str) -> Fields:
    try:
        document = json.loads(text, object_pairs_hook=_unique)
        if not isinstance(document, dict):
            raise InputError("expected a JSON object with the fields h and a")
        _need_channels(list(document))
        given = {name: document[name] for name in ESTIMATE_FIELDS if document.get(name) is not None}
        fields = {name: numbers({name: _complex(name, value)}, name) for name, value in given.items()}
    except InputError:
        raise
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"neither an .npz file, a .mat file nor valid JSON ({error})") from error
    _join_pairs(fields)
    return fields


def _join_pairs(fields: Fields) -> None:
    """A real array with one axis too many, of size 2, holds [re, im]."""
    for name, axes in (("h", 2), ("a", 2), ("A", 3), ("alpha", 1)):
        array = fields.get(name)
        if array is None or array.dtype.kind != "f" or array.shape[axes:] != (2,):
            continue
        if name == "alpha" and len(array) == 1 and np.shape(fields.get("a", []))[:1] == (2,):
            continue  # a row vector for two targets
        fields[name] = np.ascontiguousarray(array).view(np.complex128)[..., 0]


def _unique(pairs: list[tuple[str, Any]]) -> Fields:
    fields = {}
    for key, value in pairs:
        if key.strip() in fields:
            raise InputError(f"the key {shown(key)} appears twice")
        fields[key.strip()] = value
    return fields


def _complex(name: str, value: Any) -> Any:
    """JSON has no complex numbers: read {"re": …, "im": …} at any level, and text such as "1+2j"."""
    if isinstance(value, list):
        return [_complex(name, item) for item in value]
    if isinstance(value, str):
        try:
            number = complex(value.strip().replace("i", "j").replace(" + ", "+").replace(" - ", "-"))
        except ValueError:
            raise InputError(f"{name} holds {shown(value)}, expected a number such as 1.5 or 1+2j") from None
        return number if "i" in value or "j" in value.lower() else number.real
    if not isinstance(value, dict):
        return value
    for keys in (("re", "im"), ("real", "imag")):
        if all(key in value for key in keys):
            real, imaginary = (numbers({name: _complex(name, value[key])}, name) for key in keys)
            if real.shape != imaginary.shape:
                raise InputError(
                    f"{name} has {keys[0]} of shape {real.shape}, {keys[1]} of {imaginary.shape}"
                )
            with np.errstate(all="ignore"):
                return np.asarray(real + 1j * imaginary)
    raise InputError(f'{name} holds an object with the keys {shown(list(value))}, expected "re" and "im"')
