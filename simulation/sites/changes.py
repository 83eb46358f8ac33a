"""Changing keys of a site or a config by name: `site.radio.isolation_db` or `site.user.1.gain_dbi`."""

import copy
import tomllib
from collections.abc import Mapping
from typing import Any

from ...errors import InputError

Changes = Mapping[str, Any]
FILES = ("site", "config")


def check_name(name: str) -> None:
    """Raise an InputError unless it has the form of a key's name. The key itself is left to the reader."""
    file, *path = name.split(".")
    if file not in FILES or len(path) not in (2, 3) or not all(path):
        raise InputError(
            f"{name} names no key: expected site.SECTION.KEY or config.SECTION.KEY, "
            "or site.user.1.KEY for one of several sections"
        )


def changed(document: Mapping[str, Any], file: str, changes: Changes) -> dict[str, Any]:
    """A copy of one file's TOML. With no number, a key changes in all sections of its heading."""
    document = copy.deepcopy(dict(document))
    for name, value in changes.items():
        check_name(name)
        whose, section, *number, key = name.split(".")
        if whose != file:
            continue
        found = document.setdefault(section, [] if number else {})
        tables = found if isinstance(found, list) else [found]
        if number:
            if not isinstance(found, list) or number[0] not in map(str, range(1, len(found) + 1)):
                raise InputError(f"{name}: the {file} has no [[{section}]] with the number {number[0]}")
            tables = [found[int(number[0]) - 1]]
        for table in tables:
            if isinstance(table, dict):  # anything else is refused by the file's reader
                table.pop(_REPLACES.get(key), None)
                table[key] = value
    return document


_REPLACES = {
    "position_m": "route_m",
    "route_m": "position_m",
    "warden_samples": "warden_dwell_s",
    "warden_dwell_s": "warden_samples",
}


def parse_change(text: str) -> tuple[str, Any]:
    """NAME=VALUE, with the value as in TOML. Text may go without its quotes."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"{text} is no change: expected NAME=VALUE, such as site.radio.isolation_db=50")
    check_name(name)
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return name, value
