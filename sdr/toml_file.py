"""Reading a TOML file's sections into dataclasses, whose fields give the keys, their types and defaults.

The daemon's own reader cannot serve here: it needs more than the radio's Python may have.
"""

import difflib
import json
import os
import tomllib
from dataclasses import MISSING, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args

from ..errors import InputError
from .radar.gates import Span

MAX_CONFIG_BYTES = 1 << 20
# Powers and gains beyond this are mistakes, and would overflow single precision.
_MAX_DB = 200.0
_MAX_NUMBER = 1e12
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(content) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes} bytes")
    return content


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_bytes(path, MAX_CONFIG_BYTES), path)


def parse_toml(content: bytes, path: Path) -> dict[str, Any]:
    """In UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        text = content.decode(json.detect_encoding(content)).lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: not valid text; save the file as UTF-8") from error
    except (ValueError, RecursionError) as error:
        hint = "" if content.isascii() else "; a pasted space or quote may need retyping"
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from error


def read_section(document: dict[str, Any], name: str, section: Any, folder: Path) -> Any:
    """[name] as the dataclass `section`. Relative paths count from `folder`."""
    return _section(f"[{name}]", section, document.get(name, {}), folder)


def read_sections(document: dict[str, Any], name: str, section: Any, folder: Path) -> tuple[Any, ...]:
    """Likewise for each [[name]]."""
    tables = document.get(name, [])
    if not isinstance(tables, list):
        raise InputError(f"each {name} needs a section headed [[{name}]]")
    return tuple(_section(f"[[{name}]] {i}:", section, each, folder) for i, each in enumerate(tables, 1))


def refuse_unknown(table: dict[str, Any], section: Any, what: str) -> None:
    known = [key.name for key in fields(section)]
    for name in table:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {near[0]}?" if near else f"known here: {', '.join(known)}"
            raise InputError(f"{name!r} is not {what}; {hint}")


def _section(heading: str, section: Any, table: Any, folder: Path) -> Any:
    try:
        if not isinstance(table, dict):
            raise InputError("must be a section with this heading")
        refuse_unknown(table, section, "a key")
        values = {}
        for key in fields(section):
            if key.name in table:
                values[key.name] = _value(key.name, key.type, table[key.name], folder)
            elif key.default is MISSING:
                raise InputError(f"{key.name} is missing")
        return section(**values)
    except InputError as error:
        raise InputError(f"{heading} {error}") from error


def _value(name: str, kind: Any, given: Any, folder: Path) -> Any:
    def expect(valid: bool, what: str) -> None:
        if not valid:
            raise InputError(f"{name} = {given!r:.80} is not allowed: expected {what}")

    def is_number(value: Any) -> bool:
        limit = _MAX_DB if name.endswith(("_db", "_dbm")) else _MAX_NUMBER
        return type(value) in (int, float) and abs(value) <= limit

    def is_span(value: Any) -> bool:
        return isinstance(value, list) and len(value) == 2 and all(map(is_number, value))

    if isinstance(kind, UnionType):  # a key that may be left out
        (kind,) = set(get_args(kind)) - {NoneType}
    if kind is bool:
        expect(isinstance(given, bool), "true or false")
        return given
    if kind is float:
        expect(is_number(given), "a number in its range, without quotes")
        return float(given)
    if kind is int:
        expect(is_number(given) and given == int(given), "an integer")
        return int(given)
    if kind is str:
        expect(isinstance(given, str), "text in quotes")
        return given
    if kind == Span:
        expect(is_span(given), "[from, to] in metres")
        return tuple(given)
    if kind == tuple[Span, ...]:
        expect(isinstance(given, list) and all(map(is_span, given)), "a list of [from, to] in metres")
        return tuple(map(tuple, given))
    expect(isinstance(given, str) and given.isprintable(), "a path in quotes")
    return folder / os.path.expanduser(given.strip())  # Path's own would raise for an unknown user
