"""Arrays from MATLAB's .mat files of versions 4 to 7.3: variables, or the fields of one struct."""

import struct
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any, BinaryIO, Literal

import numpy as np

from ...model import InputError
from ...protocol.quoting import shown
from ..radio.fields import numbers
from .confined import read_confined
from .contents import ArrayFile, WantedArrays

Version = Literal["4", "5", "7.3"]  # versions 6 and 7 have the format of 5
# The variables of a file or the fields of a struct, each as a function that loads it.
Scope = Mapping[str, Callable[[], Any]]

_VERSION_MARKS: dict[bytes, Version] = {
    b"\x00\x01IM": "5",
    b"\x01\x00MI": "5",
    b"\x00\x02IM": "7.3",
    b"\x02\x00MI": "7.3",
}
_V4_HEADER_BYTES = 20
_MAX_NAME_BYTES = 64
# The child process's limits are generous, since they only have to end a reader that runs away.
_SPARE_MEMORY_BYTES = 400 << 20
_LEAST_TIMEOUT_S = 10
_SLOWEST_BYTES_PER_S = 2 << 20
_NUMERIC_CLASSES = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def matlab_version(head: bytes) -> Version | None:
    """From the first 128 bytes of a file. None if it is no .mat file."""
    if version := _VERSION_MARKS.get(head[124:128]):
        return version
    # Version 4 has no mark. It begins with five integers, of which the first has a digit for the byte order.
    for order, order_digit in (("<", 0), (">", 1)):
        kind, _, _, is_complex, name_bytes = struct.unpack_from(f"{order}5I", head.ljust(_V4_HEADER_BYTES))
        if kind // 100 == 10 * order_digit and is_complex <= 1 and 1 < name_bytes <= _MAX_NAME_BYTES:
            return "4"
    return None


def read_matlab(file: BinaryIO, version: Version, wanted: WantedArrays) -> ArrayFile:
    """The wanted variables, read in a child process with limits on its memory and time."""
    try:
        import_module("h5py" if version == "7.3" else "scipy.io")  # once here, and not in each child
    except ImportError as error:
        raise InputError(
            "a MATLAB 7.3 file needs h5py: install it, or isaccd's extra `mat`, or save the file with -v7"
        ) from error
    size = file.seek(0, 2)
    file.seek(0)
    return read_confined(
        partial(_read, file, version, wanted),
        max_bytes=_SPARE_MEMORY_BYTES + 2 * size + 4 * wanted.max_bytes,
        timeout_s=_LEAST_TIMEOUT_S + size / _SLOWEST_BYTES_PER_S,
    )


def _read(file: BinaryIO, version: Version, wanted: WantedArrays) -> ArrayFile:
    variables, structs = _hdf5_scopes(file, wanted) if version == "7.3" else _scopes(file, version, wanted)
    scope = variables
    if not wanted.is_among(variables):
        fitting = {name: fields for name, load in structs.items() if wanted.is_among(fields := load())}
        if len(fitting) > 1:
            raise InputError(f"each of the structs {shown(list(fitting))} could be meant; save only one")
        if len(structs) == 1 or fitting:
            scope = next(iter(fitting.values()), None) or next(iter(structs.values()))()
    fields = {name: numbers({name: scope[name]()}, name) for name in wanted.among(scope)}
    return ArrayFile(fields, list(scope))


def _check(name: str, shape: tuple[int, ...], matlab_class: str, wanted: WantedArrays) -> None:
    if matlab_class == "sparse":
        raise InputError(f"{name} is sparse; save full({name})")
    if matlab_class not in _NUMERIC_CLASSES:
        raise InputError(f"{name} is of MATLAB's class {shown(matlab_class)}, expected an array of numbers")
    wanted.check_size(name, shape)


def _scopes(file: BinaryIO, version: Version, wanted: WantedArrays) -> tuple[Scope, Scope]:
    """The variables of a file up to version 7, and those that are structs, each of which loads as a scope."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import varmats_from_mat

    def load(source: BinaryIO, name: str, shape: tuple[int, ...], matlab_class: str) -> Any:
        _check(name, shape, matlab_class, wanted)
        return loadmat(source, variable_names=[name])[name]

    def load_struct(source: BinaryIO, name: str) -> Scope:
        fields = loadmat(source, variable_names=[name], simplify_cells=True)[name]
        return {key: lambda value=value: value for key, value in dict(fields or {}).items()}

    # scipy cannot list a file with a string, a table or another object in it. So each variable is cut out.
    sources = [file] if version == "4" else [one for name, one in varmats_from_mat(file) if name != "None"]
    variables = {}
    structs = {}
    for source in sources:
        try:
            listed = whosmat(source)
        except TypeError:  # an object, in a release of scipy that finds its name
            continue
        for name, shape, matlab_class in listed:
            if not name.startswith("__"):
                variables[name] = partial(load, source, name, shape, matlab_class)
            if (shape, matlab_class) == ((1, 1), "struct"):
                structs[name] = partial(load_struct, source, name)
    return variables, structs


def _hdf5_scopes(file: BinaryIO, wanted: WantedArrays) -> tuple[Scope, Scope]:
    """The same for version 7.3, which is HDF5 with the axes in reverse order."""
    import h5py

    def class_of(item: Any) -> str:
        name = "sparse" if "MATLAB_sparse" in item.attrs else item.attrs.get("MATLAB_class", "double")
        return name.decode("latin-1") if isinstance(name, bytes) else str(name)

    def load(name: str, item: Any) -> Any:
        _check(name, getattr(item, "shape", ())[::-1], class_of(item), wanted)
        if item.attrs.get("MATLAB_empty"):  # then its content is its shape
            return np.zeros((0, 0))
        if item.external or item.is_virtual:
            raise InputError(f"{name} is kept in another file, which is never opened")
        array = item[()].T
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def members(group: Any) -> dict[str, Any]:
        """Without MATLAB's own #refs#, and without links, which may lead to other files."""
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in names if not name.startswith("#")}

    def scope(group: Any) -> Scope:
        return {name: partial(load, name, item) for name, item in members(group).items()}

    root = h5py.File(file, "r")
    groups = {name: item for name, item in members(root).items() if isinstance(item, h5py.Group)}
    structs = {name: partial(scope, group) for name, group in groups.items() if class_of(group) == "struct"}
    return scope(root), structs
