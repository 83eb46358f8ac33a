"""Writing the config files of a bench."""

import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ....protocol.atomic import rewrite
from ....protocol.toml_keys import spell

# A heading, such as "[radio]" or "[[layer]]", with its keys.
Table = tuple[str, Mapping[str, Any]]


def write_tables(path: Path, tables: Iterable[Table]) -> None:
    """Write TOML, in one step, since a daemon may be reading the file. Keys that are None are left out."""
    lines = []
    for heading, keys in tables:
        lines.append(heading)
        lines += [f"{key} = {spell(value)}" for key, value in keys.items() if value is not None]
    rewrite(path, ("\n".join(lines) + "\n").encode())


def daemon_tables(
    sections: Mapping[str, Mapping[str, Any]], layers: Iterable[Mapping[str, Any]]
) -> list[Table]:
    tables: list[Table] = [(f"[{name}]", keys) for name, keys in sections.items()]
    return tables + [("[[layer]]", keys) for keys in layers]


def free_port() -> int:
    """A port on loopback that is given to nobody else for a minute, but that a server can bind by its number.

    A connection that the server's side closes first leaves the port in TIME_WAIT, which does just that.
    """
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return server.getsockname()[1]


def free_endpoints() -> list[str]:
    """Two on loopback, for `csi` and `plans`."""
    return [f"tcp://127.0.0.1:{free_port()}" for _ in range(2)]
