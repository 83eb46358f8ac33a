"""The sections of a config file, and the checks that concern more than one key."""

from pathlib import Path
from typing import Any

from ...drivers.layers.registry import BUILT_IN
from ...errors import InputError
from ...model.limits import MAX_ATOMS
from ...optimizer.methods import method_named
from ...protocol.toml_file import read_sections, refuse
from ...protocol.toml_keys import spell
from ...wording import quantity
from .sections import SECTIONS, LayerKeys

# Beyond this, rounding shows in a DEP.
_MAX_SAMPLES = 1e13


def read_config(
    document: dict[str, Any], source: str, folder: Path, to_be_run: bool = False
) -> dict[str, Any]:
    """Return every section of parsed TOML by name, `layer` among them, or raise all its mistakes at once.

    to_be_run: whether its method must be installed, which that of a recording need not.
    """
    sections, complaints = read_sections(document, SECTIONS, {"layer": LayerKeys}, folder)
    if to_be_run and sections["control"] is not None:
        try:
            method_named(sections["control"].method)
        except InputError as error:
            complaints.append(f"[control] {error}")
    refuse(source, complaints or _conflicts(sections) + _band_conflicts(sections, document))
    return sections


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
            f"[recorder] max_mb = {spell(recorder.max_mb)} "
            f"must be at least twice file_mb = {spell(recorder.file_mb)}"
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
        found.append('[radio] estimates = "measured" needs bandwidth_hz, the band that the subbands cover')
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
            f"[service] warden_dwell_s = {spell(dwell_s)} makes {quantity(dwell_s * radio.bandwidth_hz)} "
            f"samples in {quantity(radio.bandwidth_hz, 'Hz')}, over the limit of {quantity(_MAX_SAMPLES)}"
        )
    return found
