"""Which class serves which `driver` of the config: one of ours, or one that another package registers."""

import inspect
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...plug_ins import find_plug_in, origin
from ...protocol.text import naming
from ...protocol.toml_keys import read_table, spell
from .driver import Driver
from .native import NativeDriver
from .open_source_ris import OpenSourceRisDriver
from .port import Port
from .spec import LayerSpec

ENTRY_POINT_GROUP = "isaccd.layer_drivers"
BUILT_IN: dict[str, type[Driver]] = {
    "native": NativeDriver,
    "open-source-ris": OpenSourceRisDriver,
    "simulated": NativeDriver,
}


def driver_class(name: str) -> type[Driver]:
    """The class of that name, or an InputError. No other plug-in is imported, and none replaces ours."""
    return BUILT_IN.get(name) or _plug_in(name)


def make_spec(layer: int, driver: str, options: Mapping[str, Any], **settings: Any) -> LayerSpec:
    """A spec that its driver has accepted, or an InputError. `options` is the table from the config."""
    with naming(f"layer {layer}"):
        kind = driver_class(driver)
        values, complaints = read_table(kind.Options, options, Path(), {})
        if complaints:
            raise InputError(f"options of driver = {spell(driver)}: {'; '.join(complaints)}")
        spec = LayerSpec(layer, driver, **settings)
        try:
            spec = replace(spec, options=kind.Options(**values))
            objection = kind.objection(spec)
        except Exception as error:
            raise InputError(f"driver = {spell(driver)} failed on its settings: {error!r}") from error
        if objection:
            raise InputError(objection)
    return spec


def make_driver(spec: LayerSpec, port: Port) -> Driver:
    """The layer's driver on this port. Whatever a plug-in raises becomes an InputError."""
    kind = driver_class(spec.driver)
    try:
        return kind(spec, port)
    except Exception as error:
        raise InputError(
            f"layer {spec.layer}: driver = {spell(spec.driver)} failed to start: {error!r}"
        ) from error


@cache
def _plug_in(name: str) -> type[Driver]:
    entry = find_plug_in(ENTRY_POINT_GROUP, "driver", name, BUILT_IN)
    subject = f"driver = {spell(name)} is {origin(entry)}"
    try:
        loaded = entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(f"{subject}, which cannot be loaded: {error!r}") from error
    if flaw := _flaw(loaded):
        raise InputError(f"{subject}, which {flaw}")
    return loaded


def _flaw(loaded: Any) -> str:
    """Why this cannot serve as a driver; empty if it can."""
    if not (isinstance(loaded, type) and issubclass(loaded, Driver)):
        return "is no subclass of isaccd.drivers.plugin.Driver"
    if inspect.isabstract(loaded):
        return f"lacks {', '.join(sorted(loaded.__abstractmethods__))}"
    if not is_dataclass(loaded.Options):
        return "has Options that are no dataclass"
    for option in fields(loaded.Options):
        if "rule" not in option.metadata or option.default is MISSING:
            return f"does not declare its option {option.name} with key(default, rule)"
    return ""
