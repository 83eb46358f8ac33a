"""The radar in the sites' rooms, on samples. benchmarks/radar.py has the figures of longer runs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from room import looks, site

from isaccd import InputError, RunError
from isaccd.protocol.detection import MAP_STEP_DB, detection_probability, threshold
from isaccd.sdr.bench import capture_the_room, measure_the_device
from isaccd.sdr.radar.capture import read_capture
from isaccd.sdr.radar.detector import Detection
from isaccd.sdr.radar.tracks import Tracker
from isaccd.simulation.judge.verdict import verdict_on
from isaccd.simulation.scenarios.radar_bench import BenchFrontEnd, emptied, focused_states, with_capture

BESIDE_THE_WALL = [{"position_m": [5.7, 4]}]
NEAR_THE_ANTENNAS = [{"position_m": [3.7, 1.6]}]
ADDITIVE = {"config.service.scheme": "additive", "config.service.min_rate": 0.05, "site.sdr.frames_per_s": 20}


def any_states(lab):
    return np.random.default_rng(0).integers(8, size=lab.stack.shape)


@pytest.mark.parametrize("dimensions", [1, 4, 36])
def test_the_threshold_and_the_probability_of_detection_are_the_textbooks(dimensions):
    limit = threshold(1e-3, dimensions)
    assert scipy.stats.gamma.sf(limit, dimensions) == pytest.approx(1e-3)
    for sinr_db in (-300, -5, 8, 13, 18, 60):
        expected = scipy.stats.ncx2.sf(2 * limit, 2 * dimensions, 2 * 10 ** (max(sinr_db, -60) / 10))
        assert detection_probability(sinr_db, 1e-3, dimensions) == pytest.approx(expected, abs=1e-6)


def test_a_walker_is_detected_through_the_plans_beam_at_its_true_sinr_and_keeps_one_track():
    """As a plan takes it: the noise is the same in all directions, and the whole echo has one speed."""
    lab = site(room__walls="open", room__floor="open", room__ceiling="open", radio__isolation_db=70).lab()
    states, air = focused_states(lab, 0.8), lab.air()
    walker, offsets_db, tracks = lab.world.links[lab.world.users], [], []
    for at, look in list(looks(lab, states, 14, air))[3:]:
        report = look.report
        found, (track,) = report["detections"][0], report["tracks"]
        assert found["target"] == 1 and found["track"] == track["id"] and not report["findings"]
        assert found["range_m"] == pytest.approx(walker.range_m(at), abs=report["range_cell_m"] / 5)
        offsets_db.append(found["sinr_db"] - found["gain_db"] - found["planned_sinr_db"])
        tracks.append(track)
    assert abs(np.median(offsets_db)) < 2
    assert {track["id"] for track in tracks} == {1}
    assert tracks[-1]["speed_m_s"] == pytest.approx(
        (walker.range_m(at) - walker.range_m(at - 0.1)) / 0.1, abs=0.1
    )


def test_the_empty_room_has_the_stated_false_alarm_rate_and_no_track():
    """A map is rounded, so the rate is that of a threshold halfway between two of its levels."""
    rate = float(scipy.stats.gamma.sf(4 * 10 ** (6.5 * MAP_STEP_DB / 10), 4))
    lab = site(radar__false_alarm=rate).lab()
    reports = [look.report for _, look in looks(lab, any_states(lab), 24, emptied(lab))]
    levels = np.concatenate([10 ** (MAP_STEP_DB * report["map"].ravel() / 10) for report in reports])
    assert np.mean(4 * levels > threshold(rate, 4)) == pytest.approx(rate, rel=0.35)
    assert not any(report["tracks"] for report in reports)


def test_two_walkers_get_a_gate_and_an_echo_each():
    near, far = {"route_m": [[4, 2.5], [4.5, 4]]}, {"route_m": [[2, 27], [2, 20]], "cross_section_m2": 1000}
    lab = site("x410-room", [near, far], room__size_m=[6, 30, 3], radio__isolation_db=65).lab()
    states, air = any_states(lab), lab.air()
    likeness = []
    for at, look in list(looks(lab, states, 8, air))[2:]:
        true = air.channels(lab.stack.pattern(states), at, lab.settings.frame.offsets_hz)[1]
        for link, (near_m, far_m) in zip(lab.world.links[-2:], look.report["gates_m"], strict=True):
            assert near_m < link.range_m(at) < far_m
        found, wanted = (each.swapaxes(0, 1).reshape(2, -1) for each in (look.echoes.matrices, true))
        sizes = np.outer(np.linalg.norm(found, axis=1), np.linalg.norm(wanted, axis=1))
        likeness.append(np.abs(found.conj() @ wanted.T) / sizes)
    assert np.mean(likeness, axis=0) == pytest.approx(np.eye(2), abs=0.2)


def test_a_pattern_that_latches_before_the_radio_hears_of_it_is_no_target():
    lab = site().lab()
    air, states = emptied(lab), any_states(lab)
    carry, other = air.carry, lab.stack.pattern((states + 1) % 8)
    air.carry = lambda burst, pattern, at, listen: carry(burst, pattern if at < 0.17 else other, at, listen)
    reports = [look.report for _, look in looks(lab, states, 4, air)]
    assert [report["frames"] for report in reports] == [4, 8, 3, 7]
    assert all(each["sinr_db"] < 15 for report in reports for each in report["detections"])


def detection(range_m, speed_m_s, sinr_db=30.0):
    spectrum = np.exp(-(((np.linspace(-2, 2, 81) - speed_m_s) / 0.1) ** 2))
    return Detection(range_m, speed_m_s, sinr_db, 40.0, None, 10 ** (sinr_db / 10), spectrum)


def test_tracks_keep_their_identities_through_a_gap_and_end_after_two_seconds_unseen():
    tracker = Tracker(range_cell_m=3.0, top_speed_m_s=2.0, followers=2)
    for step in range(80):
        at = step / 10
        first, second = detection(5 + at, 1.0), detection(25 - at / 2, -0.5, 30 + 5 * math.sin(at))
        seen = [second] if 3 < at < 4 else sorted([first, second], key=lambda each: -each.sinr_db)
        tracker.update([*seen, detection(45, 1.0, 5.0)], at, 1.0)  # the last is a wall's reflection
        assert step < 3 or [track.number for track in tracker.followed] == [1, 2]
    (same_cut, far), (near, cut) = tracker.gates_m((-10, 60))
    assert (near, far) == (-10, 60) and cut == same_cut == pytest.approx(25 - at / 2 - 3, abs=0.2)
    tracker.update([], at + 1.9, 1.0)
    assert len(tracker.confirmed) == 2
    tracker.update([], at + 2.1, 1.0)
    assert tracker.followed == [None, None] and tracker.gates_m((-10, 60)) == [(-10, 60)]


@pytest.mark.parametrize(("target", "served"), [(BESIDE_THE_WALL, True), (NEAR_THE_ANTENNAS, False)])
def test_with_a_capture_no_additive_plan_is_false_for_a_warden_who_stands_still(tmp_path, target, served):
    files = site(targets=target).changed(ADDITIVE)
    rehearsal = with_capture(files, focused_states(files.lab()), tmp_path / "room.npz").lab().rehearsal()
    rehearsal.run(1.5)
    verdict = verdict_on(rehearsal, 0, 1.5)
    assert verdict.dep_broken == 0 and (verdict.uptime > 0.5 or not served)
    assert len({plan["pattern_id"] for _, plan in rehearsal.plans} - {None}) == 1


def test_without_a_capture_additive_streams_are_held_and_the_hold_says_why():
    rehearsal = site(targets=BESIDE_THE_WALL).changed(ADDITIVE).lab().rehearsal()
    rehearsal.run(0.8)
    assert not any(plan["covert"] for _, plan in rehearsal.plans)
    assert any("cannot be told from the furniture" in plan["reason"] for _, plan in rehearsal.plans)


def test_a_capture_is_refused_while_somebody_walks():
    lab = site().lab()
    device = BenchFrontEnd(lab.air(), lab.stack.pattern(states := focused_states(lab)))
    with pytest.raises(RunError, match="something moves at"):
        capture_the_room(lab.settings, device, states, device.wait)


def test_a_capture_holds_only_for_its_pattern_and_its_radio(tmp_path):
    files, path = site(targets=BESIDE_THE_WALL), tmp_path / "room.npz"
    states = any_states(files.lab())
    lab = with_capture(files, states, path).lab()
    assert next(looks(lab, states, 1))[1].report["background"] == "capture"
    assert next(looks(lab, (states + 1) % 8, 1))[1].report["background"] == "motion"
    retuned = replace(lab.settings, radio=replace(lab.settings.radio, carrier_hz=5.7e9))
    with pytest.raises(InputError, match=r"carrier_hz = 5\.8e\+09, now 5\.7e\+09"):
        read_capture(path, retuned)
    for content in (b"", b"text", path.read_bytes()[:-40]):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a capture"):
            read_capture(path, lab.settings)


@pytest.fixture(scope="module")
def measured():
    """The settings that the bench leaves, for a B210 whose delay nobody knew."""
    lab = site(sdr__loop_delay_samples=0).lab()
    device = BenchFrontEnd(emptied(lab), lab.stack.pattern(any_states(lab)))
    found = measure_the_device(lab.settings, device)
    leak = device.air.leak(device.pattern, np.zeros(1))
    assert found.keys["loop_delay_samples"] == 165 and not found.warnings
    assert found.keys["leak_db"] == pytest.approx(10 * np.log10(np.mean(np.abs(leak) ** 2)), abs=1)
    assert found.keys["noise_floor_dbm"] == pytest.approx(device.air.hardware.noise_dbm, abs=1)
    return replace(lab.settings, radio=replace(lab.settings.radio, **found.keys))


@pytest.mark.parametrize(
    ("change", "finding", "words"),
    [
        ({}, None, ""),
        ({"radio__loop_delay_samples": 168}, "delay", "after 168 samples, but loop_delay_samples = 165"),
        ({"radio__loop_delay_samples": 40}, "delay", "after 40 samples"),
        ({"radio__isolation_db": 42}, "leak", "the leak between the antennas is"),
        ({"radio__noise_figure_db": 15}, "floor", "noise_floor_dbm = "),
        ({"radio__dead_rx": [2]}, "chain", "receive chain 2"),
        ({"radio__dead_tx": [1]}, "chain", "transmit chain 1"),
        (
            {"radio__noise_figure_db": 80, "radio__rx_full_scale_dbm": 10},
            "silence",
            "neither a leak nor an echo",
        ),
    ],
)
def test_the_radar_says_when_what_the_bench_measured_no_longer_holds(measured, change, finding, words):
    lab = site(**change).lab()
    _, look = next(looks(lab, any_states(lab), 1, settings=measured))
    findings = look.report["findings"]
    assert words in findings[finding] if finding else not findings
