"""The pattern across a restart, and state folders that cannot give it."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from following import PILOTS, settled_once
from measured_scene import measured_config
from radio_peer import SCENE, array
from structlog.testing import capture_logs
from waiting import wait_for

from isaccd.daemon.loop.setup import Setup
from isaccd.daemon.service.pattern_file import PatternFile
from isaccd.daemon.service.state_dir import StateDir
from isaccd.optimizer.learning.follower import INHERITED

VERSION_1 = Path(__file__).parents[2] / "data" / "state-v1"
SETUP = Setup.of(measured_config(PILOTS))


def save(folder, learnt):
    with closing(PatternFile(folder)) as file:
        file.follow(learnt, SETUP.config, 0.0)
    return wait_for(lambda: next(folder.glob("pattern.npz"), None))


def read(folder, setup=SETUP):
    with capture_logs() as logged:
        return PatternFile(folder).inherited(setup), [event["detail"] for event in logged]


def test_all_that_was_learnt_comes_back_and_only_its_owner_can_read_it(tmp_path):
    learnt = settled_once()[0].learnt
    assert save(tmp_path, learnt).stat().st_mode & 0o077 == 0
    found, warnings = read(tmp_path)
    assert not warnings and found.fitted is not None
    np.testing.assert_equal(found.to_arrays(), learnt.to_arrays())


def test_version_1_opens_whole():
    found, warnings = read(VERSION_1)
    assert not warnings and found.observations and found.fitted and found.sensing_db


def test_a_released_state_folder_keeps_its_lease_and_hold_and_has_no_pattern(tmp_path):
    (tmp_path / "daemon.json").write_text(json.dumps({"v": 1, "pid": 1, "config": "", "lease_ms": 700.0}))
    (tmp_path / "hold.json").write_text(json.dumps({"v": 1, "detail": "moving a cable"}))
    with closing(StateDir(tmp_path)) as state:
        assert (state.inherited_lease_s, state.operator_hold) == (0.7, "moving a cable")
    assert read(tmp_path) == (None, [])


@pytest.mark.parametrize(
    "keys", ['[service]\nscheme = "embedded"', "[surface]\nphase_bits = 4", "[surface]\ncarrier_hz = 5e9"]
)
def test_a_pattern_for_another_system_is_not_used(keys):
    found, (warning,) = read(VERSION_1, Setup.of(measured_config(PILOTS, keys)))
    assert found is None and "made for another" in warning


def test_damage_anywhere_costs_only_the_pattern(tmp_path):
    whole, path = (VERSION_1 / "pattern.npz").read_bytes(), tmp_path / "pattern.npz"
    expected = read(VERSION_1)[0].to_arrays()
    file, refused = PatternFile(tmp_path), 0
    places = [*range(0, len(whole), 997), *range(len(whole) - 900, len(whole), 3)]
    for at in places:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with capture_logs() as logged:
                found = file.inherited(SETUP)
            refused += found is None
            assert (found is None) == bool(logged)
            for name, value in found.to_arrays().items() if found else ():
                np.testing.assert_equal(value, expected[name])
    assert refused > len(places)


def test_a_later_version_and_a_folder_in_its_place_are_named(tmp_path):
    np.savez(tmp_path / "pattern.npz", v=2)
    assert "not of version 1" in read(tmp_path)[1][0]
    (tmp_path / "pattern.npz").unlink()
    (tmp_path / "pattern.npz").mkdir()
    assert "cannot be read" in read(tmp_path)[1][0]
    with capture_logs() as logged, closing(PatternFile(tmp_path)) as file:
        file.follow(settled_once()[0].learnt, SETUP.config, 0.0)
        assert wait_for(lambda: logged)[0]["event"] == "state_not_saved"


def test_a_killed_daemons_pattern_is_latched_again_only_if_it_still_serves(make_daemon):
    daemon = make_daemon()

    def restart():
        daemon.process.kill()
        daemon.process.wait()
        states = daemon.start().radio.next_plan(lambda plan: plan["covert"] and daemon.events("handover"))[
            "states"
        ]
        return states, daemon.events("handover")[0]["why"]

    first = daemon.start().radio.next_plan()["states"]
    wait_for((daemon.folder / "state" / "pattern.npz").exists)
    states, why = restart()
    assert why == INHERITED and np.array_equal(states, first)

    daemon.radio.fields = {"h": array(SCENE.h[:, ::-1]), "a": array(SCENE.a[:, ::-1])}
    daemon.configure(control={"min_gain_db": 0.5})
    states, why = restart()
    assert why == "first pattern" and not np.array_equal(states, first)
