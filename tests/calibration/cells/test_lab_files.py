"""Made-up files in the form of real exports and naming habits, each with its right values in cases.json.

A case must be read, or explained by a warning or a refusal, or either. What is read must be right.
"""

import json
from pathlib import Path

import pytest

from isaccd.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

FOLDER = Path(__file__).parents[2] / "data" / "lab-files"
CASES = json.loads((FOLDER / "cases.json").read_text())
# The cases that are not simply read: their exit status, and the cause that is named.
EXPLAINED = {
    "ads-mdif": (2, "an MDIF file, as from ADS or AWR: save one Touchstone file"),
    "floquet-crosspol": (0, "only -62 dB; if this is a cross-polar or blocked path, choose another"),
    "hex-names": (0, "warning: the boards are sent the control values as codes, with gaps"),
    "hfss-other-variable": (0, "with gaps such as from 200 to 400; give --codes 1 if that is right"),
    "hfss-wrong-parameter": (2, "no column for S21, only for 'S11'"),
    "per-element-files": (0, "warning: the states cover only 9.0°"),
    "radius-misspelt": (0, "'aRadius' is unknown and ignored; did you mean a_radius?"),
    "unwrapped-radians": (2, "is 'phase' in deg or rad? Put that in its name, or give --phase-unit"),
}
# The options that those messages name.
SETTLED = {"floquet-crosspol": ["--parameter", "S11"], "unwrapped-radians": ["--phase-unit", "rad"]}
ROUNDING = {"gain_db": 0.005, "phase_deg": 0.5}  # of the values in cases.json


def run(name, out, monkeypatch, *options):
    monkeypatch.chdir(FOLDER / name)
    return main([*CASES[name]["command"], *options, "--out", str(out)])


def assert_is_right(name, out, capsys):
    capsys.readouterr()
    assert main(["calibrate", "show", str(out), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["cells"] or shown["measured_matrices"]
    for key, values in CASES[name]["right"].items():
        assert [cell[key] for cell in shown["cells"]] == pytest.approx(values, abs=ROUNDING.get(key, 0))


@pytest.mark.parametrize("name", CASES)
def test_a_lab_file_is_read_or_explained(name, tmp_path, monkeypatch, capsys):
    status = run(name, tmp_path / "out.npz", monkeypatch)
    said = capsys.readouterr().err
    expected_status, cause = EXPLAINED.get(name, (0, None))
    assert status == expected_status
    assert cause in said if cause else "warning" not in said
    assert {"read": status == 0, "explain": cause, "read or explain": True}[CASES[name]["must"]]
    if status == 0 and name not in SETTLED and CASES[name]["command"][0] == "calibrate":
        assert_is_right(name, tmp_path / "out.npz", capsys)


@pytest.mark.parametrize("name", SETTLED)
def test_the_option_that_is_named_settles_it(name, tmp_path, monkeypatch, capsys):
    assert run(name, tmp_path / "out.npz", monkeypatch, *SETTLED[name]) == 0
    assert_is_right(name, tmp_path / "out.npz", capsys)
