"""Finding what another package has registered under a name, without importing it."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .errors import InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def find_plug_in(group: str, key: str, name: str, built_in: Iterable[str]) -> "EntryPoint":
    """The one entry point of that name, or an InputError about the config's `key`."""
    from importlib.metadata import entry_points  # it reads every installed package, which takes a while

    subject = f"{key} = {json.dumps(name, ensure_ascii=False)}"
    installed = entry_points(group=group)
    entries = list(installed.select(name=name))
    if not entries:
        raise InputError(
            f"{subject} is not one of {', '.join(sorted({*built_in, *installed.names}))}; the package of any "
            f"other must be installed beside isaccd, with an entry point in the group {group}"
        )
    if len({entry.value for entry in entries}) > 1:
        raise InputError(f"{subject} is both {' and '.join(sorted(map(origin, entries)))}: uninstall one")
    return entries[0]


def origin(entry: "EntryPoint") -> str:
    """Where a plug-in comes from, for messages."""
    return f"{entry.value} of the package {entry.dist and entry.dist.name}"
