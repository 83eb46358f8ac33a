"""Reading a config file. All of its mistakes are reported at once."""

import re
import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...drivers.layers.registry import BUILT_IN
from ...drivers.schema import read_table, spell, suggestion
from ...drivers.text import read_text
from ...errors import InputError
from ...model.limits import MAX_ATOMS
from ...optimizer.methods import REALTIME, method_named
from .sections import SECTIONS, LayerKeys

# The heading under which each key belongs.
_HOMES = {item.name: "[[layer]]" for item in fields(LayerKeys)} | {
    item.name: f"[{name}]" for name, section in SECTIONS.items() for item in fields(section)
}

# Beyond this, rounding shows in a DEP.
_MAX_SAMPLES = 1e13


def read_config_text(path: Path) -> str:
    return read_text(path, max_bytes=1 << 20)


def read_config(
    document: dict[str, Any], source: str, folder: Path, to_be_run: bool = False
) -> dict[str, Any]:
    """Return every section of parsed TOML by name, `layer` among them.

    to_be_run: whether its method must be installed, which that of a recording need not.
    """
    sections: dict[str, Any] = {name: section() for name, section in SECTIONS.items()} | {"layer": ()}
    complaints: list[str] = []

    def read(heading: str, section: Any, table: dict[str, Any]) -> Any:
        values, found = read_table(section, table, folder, _HOMES)
        complaints.extend(f"{heading} {complaint}" for complaint in found)
        return section(**values)

    for name, table in document.items():
        if name in SECTIONS and isinstance(table, dict):
            sections[name] = read(f"[{name}]", SECTIONS[name], table)
        elif name == "layer" and isinstance(table, list) and all(isinstance(one, dict) for one in table):
            sections[name] = tuple(read(f"[[layer]] {i}:", LayerKeys, one) for i, one in enumerate(table, 1))
        elif name in sections:
            heading = "[[layer]], once for each layer" if name == "layer" else f"[{name}]"
            complaints.append(f"{name} must be a section headed {heading}")
        else:
            # A table or a list is a misspelt section, and anything else a key that lacks its heading.
            homes = {} if isinstance(table, dict | list) and name != "atoms" else _HOMES
            complaints.append(f"{name} is not a section; {suggestion(name, sections, homes)}")
    try:
        method_named(sections["control"].method if to_be_run else REALTIME)
    except InputError as error:
        complaints.append(f"[control] {error}")
    complaints = complaints or _conflicts(sections) + _band_conflicts(sections, document)
    if complaints:
        raise InputError("\n".join(f"{source}: {complaint}" for complaint in complaints))
    return sections


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{source}: not valid TOML: brackets are nested too deeply") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.rstrip().split("\n")[-1] if place is None else text.split("\n")[int(place[1]) - 1]
        raise InputError(f"{source}: not valid TOML: {error}: {line.strip()[:120]}{_hint(line)}") from error


def _hint(line: str) -> str:
    setting = line.partition("#")[0]
    if odd := re.search(r"[^\x00-\x7f]", setting):
        return f" (retype the character U+{ord(odd[0]):04X} as plain ASCII)"
    if re.search(r"=\s*-?\d+,\d", setting):
        return " (write decimals with a point, and numbers without separators)"
    return ""


def _conflicts(sections: dict[str, Any]) -> list[str]:
    """Values that are allowed each by itself but not together."""
    surface, control, recorder, layers = (sections[n] for n in ("surface", "control", "recorder", "layer"))
    found = []
    if (count := surface.atoms[0] * surface.atoms[1]) > MAX_ATOMS:
        found.append(f"[surface] atoms = {spell(surface.atoms)} makes {count}, over the limit of {MAX_ATOMS}")
    if layers and len(layers) != surface.layers:
        found.append(
            f"[surface] layers = {surface.layers}, but there are {len(layers)} [[layer]] sections: "
            "give one for each layer, or none to simulate them all"
        )
    if control.link_timeout_ms < 2 * control.poll_ms:
        found.append(
            f"[control] link_timeout_ms = {control.link_timeout_ms:g} "
            f"must be at least twice poll_ms = {control.poll_ms:g}"
        )
    if recorder.max_mb < 2 * recorder.file_mb:
        found.append(
            f"[recorder] max_mb = {recorder.max_mb:g} must be at least twice file_mb = {recorder.file_mb:g}"
        )
    ports = [None if layer.driver == "simulated" else layer.port for layer in layers]
    for i, (layer, port) in enumerate(zip(layers, ports, strict=True), 1):
        if port is None and layer.driver in BUILT_IN and layer.driver != "simulated":
            found.append(f"[[layer]] {i}: driver = {spell(layer.driver)} needs a port")
        elif port is not None and (first := ports.index(port) + 1) < i:
            found.append(f"[[layer]] {i}: port = {spell(port)} is also the port of layer {first}")
    return found


def _band_conflicts(sections: dict[str, Any], document: dict[str, Any]) -> list[str]:
    radio, dwell_s = sections["radio"], sections["service"].warden_dwell_s
    found = []
    if radio.estimates == "measured" and radio.bandwidth_hz is None:
        found.append('[radio] estimates = "measured" needs bandwidth_hz, the band that the rows cover')
    if dwell_s is None:
        return found
    if "warden_samples" in document["service"]:
        found.append(
            "[service] warden_dwell_s and warden_samples both say how long a warden listens: keep one"
        )
    if radio.bandwidth_hz is None:
        found.append("[service] warden_dwell_s needs [radio] bandwidth_hz, to be turned into samples")
    elif dwell_s * radio.bandwidth_hz > _MAX_SAMPLES:
        found.append(
            f"[service] warden_dwell_s = {dwell_s:g} makes {dwell_s * radio.bandwidth_hz:.3g} samples at "
            f"bandwidth_hz = {radio.bandwidth_hz:g}, over the limit of {_MAX_SAMPLES:g}"
        )
    return found
