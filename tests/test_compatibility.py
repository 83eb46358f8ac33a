"""What was released keeps working. tests/support/interface.py made the file that pins it."""

import json
import subprocess
import sys
from pathlib import Path

import interface
import numpy as np

import isaccd
from isaccd.model import Pattern

RELEASED = json.loads((Path(__file__).parent / "data" / "released" / "interface.json").read_text())
# Its default was "paper", and still acts so. Only a physical geometry, which got false plans, refuses it.
for name in ("isaccd.make_estimate", "isaccd.model.make_estimate"):
    assert RELEASED["library"][name][-1] == ["convention", "KEYWORD_ONLY", "'paper'"]
    RELEASED["library"][name][-1][2] = "None"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def takes_every_old_call(old, new):
    """Old arguments keep their names, places and defaults, and no new one is needed."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return False
        new_place, new_kind, new_default = now.pop(name)
        if kind in POSITIONAL and (new_place, new_kind) != (place, kind):
            return False
        if default not in (None, new_default):
            return False
    return all(default is not None or kind.startswith("VAR") for _, kind, default in now.values())


def test_the_comparison_notices_each_kind_of_break():
    h, a = ["h", "POSITIONAL_OR_KEYWORD", None], ["a", "POSITIONAL_OR_KEYWORD", "1"]
    assert takes_every_old_call([h, a], [h, a, ["new", "KEYWORD_ONLY", "0"]])
    for broken in (
        [h],
        [a, h],
        [h, [*a[:2], "2"]],
        [h, ["a", "KEYWORD_ONLY", "1"]],
        [h, a, ["x", h[1], None]],
    ):
        assert not takes_every_old_call([h, a], broken)


def test_every_released_name_takes_its_released_arguments():
    now = interface.library()
    assert [name for name in RELEASED["library"] if name not in now] == []
    calls = {name: old for name, old in RELEASED["library"].items() if old is not None}
    assert [name for name, old in calls.items() if not takes_every_old_call(old, now[name])] == []


def test_every_released_flag_takes_its_released_values():
    now = interface.flags()
    assert [name for name in RELEASED["flags"] if name not in now] == []
    for name, old in RELEASED["flags"].items():
        assert now[name]["values"] == old["values"], name
        assert now[name]["choices"] is None or set(now[name]["choices"]) >= set(old["choices"]), name
    commands = {name.removesuffix(" --help") for name in RELEASED["flags"]}
    for name, new in now.items():
        if new["needed"] and name.partition(" -")[0].partition(" argument")[0] in commands:
            assert RELEASED["flags"][name]["needed"], name


def test_every_released_config_key_keeps_its_default():
    now = interface.config_keys()
    assert {name: now.get(name) for name in RELEASED["config_keys"]} == RELEASED["config_keys"]


def test_a_pattern_made_from_the_released_fields_gives_the_same_certificate():
    geometry, service = isaccd.Geometry(), isaccd.Service()
    plan = isaccd.solve(isaccd.random_scene(geometry, 1), isaccd.ideal_stack(geometry), service).plan
    new = plan.pattern
    old = Pattern(new.states, new.coefficients, new.G, new.B, new.basis, new.triangle)
    again = isaccd.certify(plan.estimate, old, plan.beams, service)
    np.testing.assert_allclose(again.sensing_sinr, plan.certificate.sensing_sinr, rtol=1e-9)


def test_every_import_that_a_released_manual_or_example_shows_still_works():
    """In a new process, where no new name has been imported first."""
    imports = (Path(__file__).parent / "data" / "released" / "imports.txt").read_text()
    same = "import isaccd.simulation.demo.bench as old, isaccd.simulation.scenarios.demo.bench as new"
    script = f"{imports}\n{same}\nprint(old is new, old.Bench is Bench, Judge.__module__)"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["True", "True", "isaccd.simulation.judge.airings"]
