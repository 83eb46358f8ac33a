"""Arrays from a JSON object. JSON has no complex numbers, so each usual way of writing them is read."""

import json
from typing import Any, BinaryIO

import numpy as np

from ...model import InputError
from ...protocol.quoting import shown
from ...protocol.text import decode
from ..radio.fields import numbers
from ..radio.values import Fields
from .contents import ArrayFile, WantedArrays

_MAX_BYTES = 2**26
# Two bytes of JSON can decode to sixty, so this, and not the size, is what bounds time and memory.
_MAX_VALUES = 4_000_000
_PART_NAMES = (("re", "im"), ("real", "imag"))
_PLAIN_NUMBERS = {int, float}


def read_json(file: BinaryIO, wanted: WantedArrays) -> ArrayFile:
    """The wanted keys of the file's one object. A key whose value is null counts as absent."""
    try:
        document = json.loads(_text(file), object_pairs_hook=_unique)
        if not isinstance(document, dict):
            raise InputError(f"expected a JSON object with fields such as {wanted.anchors[0]}")
        given = {name: value for name, value in document.items() if value is not None}
        fields = {name: _array(name, given[name], wanted) for name in wanted.among(given)}
    except InputError:
        raise
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"neither an .npz file, a .mat file nor valid JSON ({error})") from error
    return ArrayFile(fields, list(given), has_pairs=True)


def _text(file: BinaryIO) -> str:
    advice = "save large arrays as .npz or .mat"
    if file.seek(0, 2) > _MAX_BYTES:
        raise InputError(f"no .npz or .mat file, and over the limit of {_MAX_BYTES} bytes for JSON; {advice}")
    file.seek(0)
    data = file.read()
    if sum(map(data.count, b",:[{")) > _MAX_VALUES:
        raise InputError(f"it holds over the limit of {_MAX_VALUES} values for JSON; {advice}")
    text = decode(data, fallback="latin-1")
    if not text or text.isspace():
        raise InputError("the file is empty")
    return text


def _unique(pairs: list[tuple[str, Any]]) -> Fields:
    fields = {}
    for key, value in pairs:
        if key.strip() in fields:
            raise InputError(f"the key {shown(key)} appears twice")
        fields[key.strip()] = value
    return fields


def _array(name: str, value: Any, wanted: WantedArrays) -> Any:
    if _count(value) > 2 * wanted.max_samples:  # a sample has two parts
        raise InputError(f"{name} is over the limit of {wanted.max_samples} samples")
    try:
        return numbers({name: _decoded(name, value)}, name)
    except OverflowError:
        raise InputError(f"{name} holds an integer that is too large") from None


def _count(value: Any) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return 1
    if set(map(type, value)) <= _PLAIN_NUMBERS:
        return len(value) or 1
    return sum(map(_count, value))


def _decoded(name: str, value: Any) -> Any:
    """Read {"re": …, "im": …} at any level, and text such as "1+2j"."""
    if isinstance(value, list):
        if set(map(type, value)) <= _PLAIN_NUMBERS:
            return np.array(value, np.float64)
        return [_decoded(name, item) for item in value]
    if isinstance(value, str):
        return _from_text(name, value)
    if isinstance(value, dict):
        return _from_parts(name, value)
    return value


def _from_text(name: str, text: str) -> complex | float:
    try:
        number = complex(text.strip().replace("i", "j").replace(" + ", "+").replace(" - ", "-"))
    except ValueError:
        raise InputError(f"{name} holds {shown(text)}, expected a number such as 1.5 or 1+2j") from None
    return number if "i" in text or "j" in text.lower() else number.real


def _from_parts(name: str, parts: Fields) -> Any:
    keys = next((keys for keys in _PART_NAMES if keys[0] in parts and keys[1] in parts), None)
    if keys is None:
        raise InputError(f'{name} holds an object with the keys {shown(list(parts))}, expected "re" and "im"')
    real, imaginary = (_decoded(name, parts[key]) for key in keys)
    if {type(real), type(imaginary)} <= _PLAIN_NUMBERS:
        return complex(real, imaginary)
    real, imaginary = (numbers({name: part}, name) for part in (real, imaginary))
    if real.shape != imaginary.shape:
        raise InputError(f"{name} has {keys[0]} of shape {real.shape}, {keys[1]} of {imaginary.shape}")
    with np.errstate(all="ignore"):
        return np.asarray(real + 1j * imaginary)
