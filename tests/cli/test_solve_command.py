import json
from pathlib import Path

import numpy as np
import pytest
from measured_scene import STREET, true_pattern
from radio_peer import SCENE
from scipy.io import loadmat

from isaccd.cli.main import main
from isaccd.model import Beams, Geometry, Service, certify, ideal_stack
from isaccd.simulation.hardware.pilots import Pilots

EXAMPLE = Path(__file__).parents[2] / "examples/estimate.json"


@pytest.fixture(autouse=True)
def in_a_folder_with_a_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scene.npz", h=SCENE.h, a=SCENE.a)


def solve(*words, config=None):
    if config:
        Path("c.toml").write_text(config)
        words += ("--config", "c.toml")
    return main(["solve", "--budget-ms", "300", "--out", "out", *words])


def test_the_written_plan_has_the_certificate_that_it_claims(capsys):
    assert solve("scene.npz") == 0
    plan = np.load("out/scene.npz")
    pattern = ideal_stack(Geometry()).pattern(plan["states"])
    certificate = certify(SCENE, pattern, Beams(plan["w"], plan["R0"], plan["u"]), Service())
    assert certificate.passed and plan["covert"] and plan["reason"] == ""
    for name in ("sensing_sinr_db", "rate", "dep", "dep_exact", "dep_margin"):
        assert plan[name] == pytest.approx(getattr(certificate, name))
    assert np.array_equal(plan["coefficients"], pattern.coefficients) and plan["states"].dtype.kind == "u"
    assert plan["format_version"] == 1 and plan["solve_ms"] > 0
    assert "scene.npz -> out/scene.npz: covert" in capsys.readouterr().out


def test_the_example_is_solved_into_mat_and_json():
    assert solve(str(EXAMPLE), "--format", "mat") == solve(str(EXAMPLE), "--format", "json") == 0
    as_mat, as_json = loadmat("out/estimate.mat"), json.loads(Path("out/estimate.json").read_text())
    assert as_mat["w"].shape == np.shape(as_json["w"]["im"]) == (3, 6) and as_mat["w"].dtype.kind == "c"
    assert as_mat["covert"].item() == 1 and as_json["covert"] is True and min(as_json["dep"]) >= 0.9


def test_continuous_phases_have_coefficients_and_no_states():
    assert solve("scene.npz", config="[surface]\nphase_bits = 0") == 0
    plan = np.load("out/scene.npz")
    assert "states" not in plan and np.abs(plan["coefficients"]) == pytest.approx(1)


def test_the_radii_are_widened_as_in_the_daemon():
    assert solve("scene.npz", config="[uncertainty]\nmodel_error = 0.01") == 0
    plan = np.load("out/scene.npz")
    pattern, beams = ideal_stack(Geometry()).pattern(plan["states"]), Beams(plan["w"], plan["R0"], plan["u"])
    assert plan["rate"] == pytest.approx(
        certify(SCENE.widened(0, 0.01, 0.01), pattern, beams, Service()).rate
    )


@pytest.mark.parametrize(
    ("a", "config", "words"),
    [
        (SCENE.h[:1], None, "warden 1|user 1"),
        (SCENE.a, "[service]\nmin_wardens = 3", "min_wardens = 3"),
        (SCENE.a[:0], None, "min_wardens = 1"),
    ],
)
def test_a_hold_is_written_and_exits_3(a, config, words):
    np.savez("held.npz", h=SCENE.h, a=a)
    assert solve("held.npz", config=config) == 3
    plan = np.load("out/held.npz")
    assert not plan["covert"] and not plan["w"].any() and plan["R0"].shape == (6, 6)
    assert any(word in str(plan["reason"]) for word in words.split("|"))


def test_bad_files_do_not_stop_the_others(capsys):
    np.savez("odd\n.npz", h=SCENE.h.T, a=SCENE.a)
    assert solve("absent.npz", "odd\n.npz", "scene.npz") == 2
    absent, odd = capsys.readouterr().err.splitlines()[:2]
    assert "absent.npz: cannot be read" in absent and r"odd\n.npz: h has shape (25, 3)" in odd
    assert [path.name for path in Path("out").iterdir()] == ["scene.npz"]


def test_no_input_is_overwritten_even_through_a_link(capsys):
    Path("out").symlink_to(".")
    before = Path("scene.npz").read_bytes()
    assert solve("scene.npz") == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert Path("scene.npz").read_bytes() == before


def test_two_files_with_one_stem_do_not_share_an_output(capsys):
    Path("b").mkdir()
    np.savez("b/scene.npz", h=SCENE.h[:1], a=SCENE.a)
    assert solve("scene.npz", "b/scene.npz") == 2
    assert "just written for scene.npz" in capsys.readouterr().err
    assert len(np.load("out/scene.npz")["w"]) == 3


def test_a_measurement_gets_beams_for_each_row(capsys):
    np.savez("band.npz", **Pilots(2e6, 6).measure(STREET, true_pattern(), 0.0, np.random.default_rng(0)))
    config = '[radio]\nestimates = "measured"\nbandwidth_hz = 2e6\n'
    assert solve("band.npz", "scene.npz", config=config) == 2
    plan, said = np.load("out/band.npz"), capsys.readouterr()
    assert plan["covert"] and plan["w"].shape == (6, 3, 6) and "coefficients" not in plan
    assert "if nobody moves" in said.out and "scene.npz" in said.err
