"""All that a program can rely on, as plain data. Run it on a release to get that release's file."""

import argparse
import dataclasses
import inspect
import json
import typing
from importlib import import_module
from unittest import mock

MODULES = ("isaccd", "isaccd.model", "isaccd.optimizer.realtime")
FURTHER_NAMES = (
    "isaccd.daemon.cli.main",
    "isaccd.daemon.demo.bench.Bench",
    "isaccd.model.scenes.random_scene",
)


def _plain(value):
    """A default, where it has a spelling that does not depend on the machine."""
    return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "some value"


def _arguments(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else _plain(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _entries(name, thing):
    """A callable's arguments, and for a class its members too. What cannot be called has None."""
    if not getattr(thing, "__module__", "").startswith("isaccd"):
        return {name: None}
    if not inspect.isclass(thing):
        return {name: _arguments(thing)}
    if issubclass(thing, Exception):
        return {name: None}
    entries = {name: _arguments(thing)}
    fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for member in sorted({*dir(thing), *fields}):
        if not member.startswith("_"):
            value = getattr(thing, member, None)
            entries[f"{name}.{member}"] = _arguments(value) if inspect.isfunction(value) else None
    return entries


def library():
    names = [f"{module}.{name}" for module in MODULES for name in import_module(module).__all__]
    entries = {}
    for name in (*names, *FURTHER_NAMES):
        module, _, last = name.rpartition(".")
        entries |= _entries(name, getattr(import_module(module), last))
    return entries


class _Parsing(Exception):
    pass


def _parser(words):
    def stop(parser, *_):
        raise _Parsing(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_args", stop), mock.patch.dict("os.environ"):
        try:
            import_module("isaccd.daemon.cli").main(words)
        except _Parsing as stopped:
            return stopped.args[0]


def _subcommands(parser):
    groups = [each.choices for each in parser._actions if isinstance(each, argparse._SubParsersAction)]
    return groups[0] if groups else {}


def _flags(prefix, parser):
    entries = {}
    actions = [each for each in parser._actions if not isinstance(each, argparse._SubParsersAction)]
    positions = [each for each in actions if not each.option_strings]
    for action in actions:
        for name in action.option_strings or [f"argument {positions.index(action) + 1}"]:
            choices = action.choices and [str(choice) for choice in action.choices]
            entries[f"{prefix} {name}"] = {
                "values": action.nargs,
                "needed": action.required,
                "choices": choices,
            }
    for name, command in _subcommands(parser).items():
        entries |= _flags(f"{prefix} {name}", command)
    return entries


def flags():
    entries = {}
    for name in _subcommands(_parser([])):
        entries |= _flags(name, _subcommands(_parser([name]))[name])
    return entries


def config_keys():
    """Each with its default."""
    entries = {}
    for section, kind in typing.get_type_hints(import_module("isaccd.daemon.config").Config).items():
        keys = typing.get_args(kind)[0] if section == "layer" else kind
        if getattr(keys, "__name__", "").endswith("Keys"):
            entries |= {f"{section}.{each.name}": _plain(each.default) for each in dataclasses.fields(keys)}
    return entries


if __name__ == "__main__":
    parts = (
        f'"{part.__name__}": {{\n'
        + ",\n".join(json.dumps({name: entry})[1:-1] for name, entry in part().items())
        for part in (library, flags, config_keys)
    )
    print("{" + "\n},\n".join(parts) + "\n}}")
