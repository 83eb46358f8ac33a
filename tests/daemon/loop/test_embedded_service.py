"""The real daemon on embedded streams."""

import json
from pathlib import Path

import numpy as np
from radio_peer import SCENE, array
from waiting import wait_for

import isaccd
from isaccd.cli.main import main
from isaccd.daemon.recording.reader import Recording
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.reporting.metrics import families

EMBEDDED = {"scheme": "embedded"}
CAN_EMBED = {"can_embed": True}
VERSION_3 = Path(__file__).parents[2] / "data" / "recording-v3.rec"


def sent(plan):
    return plan["R0"] + plan["w"].T @ plan["w"].conj()


def is_all_radar(hold):
    return not hold["w"].any() and np.array_equal(hold["R0"], hold["R"])


def test_service_holds_reloads_status_and_the_recording(make_daemon, tmp_path):
    daemon = make_daemon(service=EMBEDDED, recorder={"directory": "rec"}).start()
    radio = daemon.radio
    for undeclared in ({}, {"can_embed": "true"}, {"can_embed": False}):
        radio.fields, seq = undeclared, radio.seq
        refused = radio.next_plan(lambda plan, seq=seq: "R" in plan and plan["csi_seq"] > seq + 1)
        assert refused["reason"].startswith("radio:") and "can_embed" in refused["reason"]
        assert is_all_radar(refused)

    radio.fields = {"can_embed": 1.0, "h": array(np.vstack([SCENE.h[:2], SCENE.a[:1]]))}
    plan = radio.next_plan()
    assert plan["scheme"] == "embedded" and plan["certificate"]["dep_any_receiver"] > 0.999999
    assert np.array_equal(plan["R"], refused["R"]) and min(plan["certificate"]["rate"]) > 0.5
    np.testing.assert_allclose(sent(plan), plan["R"], atol=1e-14)

    daemon.ask("hold")
    hold = radio.next_hold("operator")
    assert is_all_radar(hold) and np.array_equal(hold["R"], plan["R"])
    radio.fields = CAN_EMBED | {"a": array(SCENE.a[:0])}
    isotropic = radio.next_plan(lambda plan: not plan["u"].size)
    assert is_all_radar(isotropic)
    np.testing.assert_allclose(isotropic["R"], np.eye(6) / 6)
    daemon.ask("resume")
    assert not radio.next_plan()["u"].size  # min_wardens asks for no hold

    radio.fields = CAN_EMBED
    daemon.configure(service={"min_rate": 30, "search_share": 1}, radio={"max_power_dbm": 20})
    daemon.ask("reload")
    wait_for(lambda: daemon.events("shortfall"))
    status = daemon.ask()
    assert status["covert"] and "user 3 gets" in status["shortfall"] and status["dep_any_receiver"] > 0.9999
    metrics = {family.name: family.samples for family in families(status)}
    assert metrics["isaccd_shortfall"][0].value == 1 and metrics["isaccd_dep_any_receiver"]
    assert "under min_rate = 30" in daemon.command("status").stdout
    np.testing.assert_allclose(radio.next_plan()["R"], np.eye(6) / 60)
    wait_for(lambda: any(line.get("under_min_rate") for line in daemon.events("plan")))

    daemon.configure(service={"min_rate": [0.1, 0.1]})
    daemon.ask("reload")
    assert is_all_radar(radio.next_hold("radio: min_rate lists 2 users"))
    daemon.configure(service={"min_rate": 0.1, "scheme": "additive"})
    assert daemon.ask("reload")["needs_restart"] == ["[service] scheme"]
    wait_for(lambda: daemon.events("shortfall_ended"))
    assert daemon.stop() == 0
    assert is_all_radar(
        wait_for(lambda: radio.plans[-1]["reason"].startswith("stopping") and radio.plans[-1])
    )

    found = audit(Recording(daemon.folder / "rec"))
    assert found.certified and (found.failed, found.unchecked) == (0, 0)
    assert main(["report", str(daemon.folder / "rec"), "--out", str(tmp_path / "report.html")]) == 0
    assert "dep_any_receiver of at least 1.000000" in (tmp_path / "report.html").read_text()


def test_the_search_for_a_pattern_goes_on_in_a_hold(make_daemon):
    daemon = make_daemon(service=EMBEDDED, control={"min_gain_db": 0.5, "handover_interval_s": 0}).start()
    daemon.radio.fields = CAN_EMBED
    first = daemon.radio.next_plan()
    daemon.ask("hold")
    daemon.radio.fields = CAN_EMBED | {"a": array(isaccd.random_scene(isaccd.Geometry(), 7).a)}
    hold = daemon.radio.next_plan(lambda plan: not np.array_equal(plan["states"], first["states"]))
    assert hold["reason"].startswith("operator") and is_all_radar(hold)


def test_solve_writes_R_and_says_who_is_short(tmp_path, capsys):
    (tmp_path / "e.toml").write_text('[service]\nscheme = "embedded"\nmin_rate = [0.1, 39, 0.1]\n')
    np.savez(tmp_path / "scene.npz", h=SCENE.h, a=SCENE.a)
    words = ["solve", tmp_path / "scene.npz", "--config", tmp_path / "e.toml", "--out", tmp_path / "out"]
    assert main(list(map(str, words))) == 0
    printed = capsys.readouterr().out
    assert "covert" in printed and "user 2 gets" in printed
    plan = np.load(tmp_path / "out" / "scene.npz")
    assert plan["scheme"] == "embedded" and plan["dep_any_receiver"] > 0.999999
    np.testing.assert_allclose(sent(plan), plan["R"], atol=1e-14)


def test_version_3_opens_whole_and_can_be_solved_again(capsys):
    recording = Recording(VERSION_3)
    found = audit(recording)
    assert found.certified and (found.failed, found.unchecked, recording.damage) == (0, 0, [])
    plans = [each.plan for each in isaccd.read_recording(VERSION_3) if each.plan]
    assert all(plan.covert and plan.beams.R is not None for plan in plans)
    assert main(["replay", str(VERSION_3), "--samples", "0", "--json"]) == 0
    # It was recorded with a descent, which stops just short of the closed form's optimum.
    assert 0 <= json.loads(capsys.readouterr().out)["median_gain_db"] < 1e-4
