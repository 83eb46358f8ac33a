"""Turning TOML tables into dataclasses, with errors that say what is allowed."""

import difflib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args

from ..wording import quantity

T = TypeVar("T")

_DIGITS = 12  # a limit is given exactly
_MAX_SHOWN = 120  # characters of a value
# The range of a key that states none. Powers and gains beyond theirs would overflow single precision.
_MAX_NUMBER = 10**12
_MAX_DB = 200


@dataclass(frozen=True)
class Rule:
    """`read` returns the value as the program wants it, or None if it is not `allowed`."""

    allowed: str
    read: Callable[[Any], Any]


def key(default: T, rule: Rule, *, live: bool = False) -> T:
    """A config key. Only a `live` one takes effect on a reload."""
    return field(default=default, metadata={"rule": rule, "live": live})


def integer(low: int, high: int) -> Rule:
    """A whole number in this range, which may be written as 3.0 or 1e3."""

    def read(value: Any) -> int | None:
        valid = type(value) in (int, float) and low <= value <= high and value == int(value)
        return int(value) if valid else None

    return Rule(f"an integer from {low} to {high}", read)


def number(low: float, high: float) -> Rule:
    """A number in this range, read as a float."""
    return Rule(
        f"a number from {quantity(low, digits=_DIGITS)} to {quantity(high, digits=_DIGITS)}",
        lambda value: float(value) if type(value) in (int, float) and low <= value <= high else None,
    )


def choice(*options: str) -> Rule:
    """One of these texts."""
    return Rule(" or ".join(map(spell, options)), lambda value: value if value in options else None)


def several(rule: Rule, description: str, length: int | None = None, *, or_one: bool = False) -> Rule:
    """A list of values, or with `or_one` also a single one."""

    def read(value: Any) -> Any:
        if not isinstance(value, list):
            return rule.read(value) if or_one else None
        items = tuple(map(rule.read, value))
        return items if items and None not in items and length in (None, len(items)) else None

    return Rule(f"{description}, each {rule.allowed}", read)


def _text(value: Any) -> str | None:
    return value.strip() if isinstance(value, str) and value.strip() and value.isprintable() else None


def _plain_table(value: Any) -> dict[str, Any] | None:
    """Only what `spell` writes back unchanged."""

    def plain(item: Any) -> bool:
        if isinstance(item, str):
            return item.isprintable()
        return isinstance(item, int) or (isinstance(item, float) and math.isfinite(item))

    if not isinstance(value, dict):
        return None
    return (
        value if all(re.fullmatch(r"[A-Za-z0-9_-]+", name) and plain(value[name]) for name in value) else None
    )


def _can_name_a_file(value: str | Path) -> bool:
    try:
        os.fsencode(value)
    except UnicodeEncodeError:
        return False
    return True


FLAG = Rule("true or false", lambda value: value if isinstance(value, bool) else None)
TEXT = Rule("text in quotes", _text)
PATH = Rule(
    "a path in quotes", lambda value: Path(os.path.expanduser(text)) if (text := _text(value)) else None
)
TABLE = Rule("a table of plain values, such as { address = 3 }", _plain_table)


def rule_of(item: Field[Any]) -> Rule:
    """The rule that `key` gave a dataclass's field, or else the widest one for its type."""
    if "rule" in item.metadata:
        return item.metadata["rule"]
    kind = item.type
    if isinstance(kind, UnionType):  # a key that may be left out
        (kind,) = set(get_args(kind)) - {NoneType}
    limit = _MAX_DB if item.name.endswith(("_db", "_dbm")) else _MAX_NUMBER
    span = several(number(-limit, limit), "[from, to]", 2)
    spans = several(span, "a list")
    return {
        bool: FLAG,
        int: integer(-limit, limit),
        float: number(-limit, limit),
        str: Rule(TEXT.allowed, lambda value: value if isinstance(value, str) else None),
        Path: Rule(PATH.allowed, lambda value: Path() if value == "" else PATH.read(value)),
        tuple[float, float]: span,
        tuple[tuple[float, float], ...]: Rule(
            spans.allowed, lambda value: () if value == [] else spans.read(value)
        ),
    }[kind]


def spell(value: Any) -> str:
    """A value as TOML writes it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {spell(item)}" for name, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spell, value))}]"
    if isinstance(value, float):
        text = short if float(short := f"{value:g}") == value else repr(value)
        # As an engineer writes it: 20e6, and not 2e+07.
        return Decimal(text).to_eng_string().replace("E+", "E").lower() if "e" in text else text
    return json.dumps(value, default=str, ensure_ascii=False)


def suggestion(name: str, known: Iterable[str], homes: Mapping[str, str]) -> str:
    """What an unknown key may have meant. `homes` gives the section of every key."""
    known = list(known)
    if name in homes:
        return f"it belongs in {homes[name]}"
    for word in difflib.get_close_matches(name.lower(), known, n=1):
        return f"did you mean {word}?"
    for word in difflib.get_close_matches(name.lower(), homes, n=1, cutoff=0.75):
        return f"did you mean {word} in {homes[word]}?"
    return f"known here: {', '.join(known) or 'none'}"


def read_table(
    section: Any, table: Mapping[str, Any], folder: Path, homes: Mapping[str, str]
) -> tuple[dict[str, Any], list[str]]:
    """Return the valid values for a dataclass, and a complaint about each of the others."""
    rules = {item.name: rule_of(item) for item in fields(section)}
    values = {}
    complaints = []
    for name, given in table.items():
        if name not in rules:
            complaints.append(f"{name} is not a key; {suggestion(name, rules, homes)}")
        elif (value := rules[name].read(given)) is None:
            complaints.append(
                f"{name} = {spell(given)[:_MAX_SHOWN]} is not allowed: expected {rules[name].allowed}"
            )
        elif (isinstance(value, Path) or rules[name] is TEXT) and not _can_name_a_file(value):
            complaints.append(
                f"{name} = {spell(given)[:_MAX_SHOWN]} needs a UTF-8 locale: set LC_ALL=C.UTF-8"
            )
        else:
            values[name] = folder / value if isinstance(value, Path) else value
    return values, complaints
