"""Reading a site file. All the mistakes in its keys are reported at once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...protocol.toml_keys import read_table, spell, suggestion
from .keys import (
    DEVICES,
    FOR_THE_RADIO,
    LISTS,
    SECTIONS,
    FurnitureKeys,
    HardwareKeys,
    PersonKeys,
    RoomKeys,
    RunKeys,
    StackKeys,
    StreetKeys,
    TargetKeys,
    TracedKeys,
    UserKeys,
    WallKeys,
)

VERSION = 1
_KINDS = ("room", "street", "traced")
_HOMES = {item.name: f"[[{name}]]" for name, keys in reversed(LISTS.items()) for item in fields(keys)} | {
    item.name: f"[{name}]" for name, keys in reversed(SECTIONS.items()) for item in fields(keys)
}


@dataclass(frozen=True)
class SiteFile:
    """One attribute for each section. Just one of `room`, `street` and `traced` is there."""

    room: RoomKeys | None = None
    street: StreetKeys | None = None
    traced: TracedKeys | None = None
    stack: StackKeys = field(default_factory=StackKeys)
    radio: HardwareKeys = field(default_factory=HardwareKeys)
    run: RunKeys = field(default_factory=RunKeys)
    user: tuple[UserKeys, ...] = ()
    target: tuple[TargetKeys, ...] = ()
    bystander: tuple[PersonKeys, ...] = ()
    wall: tuple[WallKeys, ...] = ()
    furniture: tuple[FurnitureKeys, ...] = ()
    for_the_radio: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def numbered(self, *kinds: str) -> list[tuple[str, Any]]:
        """The sections of these lists, each with its name, such as "user 1"."""
        return [(f"{kind} {i}", keys) for kind in kinds for i, keys in enumerate(getattr(self, kind), 1)]


def read_site(document: Mapping[str, Any], source: str, folder: Path) -> SiteFile:
    """From parsed TOML, with relative paths counted from `folder`; or an InputError."""
    sections: dict[str, Any] = {}
    for_the_radio = {}
    complaints: list[str] = []

    def read(heading: str, keys: Any, table: Mapping[str, Any]) -> Any:
        values, found = read_table(keys, table, folder, _HOMES)
        needed = (item for item in fields(keys) if item.metadata.get("needed") and item.name not in table)
        found += [f"{item.name} is missing: expected {item.metadata['rule'].allowed}" for item in needed]
        if issubclass(keys, PersonKeys) and not found and ("position_m" in table) == ("route_m" in table):
            found.append("needs either position_m, to stand there, or route_m, to walk along it")
        complaints.extend(f"{heading} {complaint}" for complaint in found)
        if keys is HardwareKeys:
            values = DEVICES[values.get("device", HardwareKeys.device)].keys | values
        return keys(**values)

    for name, table in document.items():
        if name == "version":
            if table != VERSION:
                complaints.append(f"version = {spell(table)}, but this release reads only version {VERSION}")
        elif name in SECTIONS and isinstance(table, dict):
            sections[name] = read(f"[{name}]", SECTIONS[name], table)
        elif name in FOR_THE_RADIO and isinstance(table, dict):
            for_the_radio[name] = table
        elif name in LISTS and isinstance(table, list) and all(isinstance(one, dict) for one in table):
            sections[name] = tuple(
                read(f"[[{name}]] {i}:", LISTS[name], one) for i, one in enumerate(table, 1)
            )
        elif name in LISTS:
            complaints.append(f"{name} must be a section headed [[{name}]], once for each")
        elif name in SECTIONS or name in FOR_THE_RADIO:
            complaints.append(f"{name} must be a section headed [{name}]")
        else:
            homes = _HOMES if name in _HOMES or not isinstance(table, dict | list) else {}
            complaints.append(
                f"{name} is not a section; {suggestion(name, [*SECTIONS, *LISTS, *FOR_THE_RADIO], homes)}"
            )
    if complaints := complaints or _conflicts(sections):
        raise InputError("\n".join(f"{source}: {complaint}" for complaint in complaints))
    return SiteFile(**sections, for_the_radio=for_the_radio)


def _conflicts(sections: Mapping[str, Any]) -> list[str]:
    if len(kinds := [kind for kind in _KINDS if kind in sections]) != 1:
        has = " and ".join(f"[{kind}]" for kind in kinds) or "none"
        return [f"a site needs one of [room], [street] and [traced], and this has {has}"]
    if (run := sections.get("run", RunKeys)).from_s >= run.seconds:
        return [f"[run] from_s = {run.from_s:g} leaves nothing of seconds = {run.seconds:g} to judge"]
    if kinds == ["traced"]:
        return [
            f"[[{name}]] does not go with [traced], whose file has all paths"
            for name in LISTS
            if name in sections
        ]
    found = [
        f"there is no [[{name}]]: give at least one" for name in ("user", "target") if not sections.get(name)
    ]
    if sections.get("stack", StackKeys).position_m is None:
        found.append("[stack] position_m is missing: expected [x, y] or [x, y, z] in metres")
    return found
