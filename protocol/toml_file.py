"""Reading a TOML file, for the daemon and the radio alike. All the mistakes in its keys are found at once."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text import read_text
from .toml_keys import read_table, rule_of, suggestion

MAX_BYTES = 1 << 20
_MAX_QUOTED = 120  # characters of a line


def read_toml(path: Path, source: str | None = None) -> dict[str, Any]:
    """A file's document, or an InputError. source: its name in messages, if that is not the path."""
    return parse_toml(read_text(path, MAX_BYTES), source or str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The same for text. A mistake is quoted with its line."""
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{source}: not valid TOML: brackets are nested too deeply") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[-1] if place is None else text.split("\n")[int(place[1]) - 1]
        quoted = line.strip()[:_MAX_QUOTED]
        raise InputError(f"{source}: not valid TOML: {error}: {quoted}{_hint(line)}") from error


def _hint(line: str) -> str:
    setting = line.partition("#")[0]
    if odd := re.search(r"[^\x00-\x7f]", setting):
        return f" (retype the character U+{ord(odd[0]):04X} as plain ASCII)"
    if re.search(r"=\s*-?\d+,\d", setting):
        return " (write decimals with a point, and numbers without separators)"
    return ""


def read_sections(
    document: Mapping[str, Any], single: Mapping[str, Any], repeated: Mapping[str, Any], folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """Return the sections by name, and a complaint about each mistake. Relative paths count from `folder`.

    single, repeated: the dataclass of each [name], and of each [[name]], which is read into a tuple.
    A section with a mistake is None. A dataclass may refuse its values with an InputError.
    """
    headings = {name: f"[[{name}]]" for name in repeated} | {name: f"[{name}]" for name in single}
    homes = {
        key.name: headings[name] for name, kind in {**repeated, **single}.items() for key in fields(kind)
    }
    complaints: list[str] = []

    def read(heading: str, kind: Any, table: Mapping[str, Any]) -> Any:
        values, found = read_table(kind, table, folder, homes)
        needed = (key for key in fields(kind) if key.default is MISSING and key.name not in table)
        found += [f"{key.name} is missing: expected {rule_of(key).allowed}" for key in needed]
        try:
            if not found:
                return kind(**values)
        except InputError as error:
            found.append(str(error))
        complaints.extend(f"{heading} {complaint}" for complaint in found)
        return None

    sections: dict[str, Any] = dict.fromkeys(single) | dict.fromkeys(repeated, ())
    for name, value in {**document, **{name: {} for name in single if name not in document}}.items():
        is_tables = isinstance(value, list) and all(isinstance(each, dict) for each in value)
        if name in single and isinstance(value, dict):
            sections[name] = read(headings[name], single[name], value)
        elif name in repeated and is_tables:
            numbered = enumerate(value, 1)
            sections[name] = tuple(read(f"{headings[name]} {i}:", repeated[name], one) for i, one in numbered)
        elif name in headings:
            each = f", once for each {name}" if name in repeated else ""
            complaints.append(f"{name} must be a section headed {headings[name]}{each}")
        else:  # a table is a misspelt section, and anything else a key that lacks its heading
            known_keys = {} if is_tables or isinstance(value, dict) else homes
            complaints.append(f"{name} is not a section; {suggestion(name, sections, known_keys)}")
    return sections, complaints


def refuse(source: object, complaints: list[str]) -> None:
    """Raise one InputError with a line for each complaint, if there are any."""
    if complaints:
        raise InputError("\n".join(f"{source}: {complaint}" for complaint in complaints))
