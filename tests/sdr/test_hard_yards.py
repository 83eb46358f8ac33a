"""Situations from public reports on USRPs, in the demo's yard with typed gates and no background."""

import re
from dataclasses import replace

import pytest
from yard import FRAME, GEOMETRY, HARDWARE, rehearse_the_yard, send

from isaccd.daemon.reporting.exposure import Exposure
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.front_end import peak
from isaccd.sdr.ofdm.receiver import FrameReceiver
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air
from isaccd.simulation.judge.verdict import verdict_on


def reasons(rehearsal):
    return " ".join({plan["reason"] for _, plan in rehearsal.plans})


def test_a_reflector_in_a_wardens_gate_is_not_taken_for_the_warden(tmp_path):
    rehearsal = rehearse_the_yard(tmp_path, 2.5, reflector=True, seed=2)
    assert verdict_on(rehearsal, 0, 2.5).deps[0] >= 0.9
    assert "the gate from 10 to 46 m has shown two echoes" in reasons(rehearsal)


def test_the_radios_air_time_goes_into_the_daemons_dep_over_time(tmp_path, monkeypatch):
    duties, covert = [], Exposure.covert
    monkeypatch.setattr(Exposure, "covert", lambda *given: duties.append(given[-1]) or covert(*given))
    rehearse_the_yard(tmp_path, 1.5, {"frames_per_s": 20})
    assert list(set(duties)) == pytest.approx([FRAME.payload_s * 20 / 0.75])


def test_a_leak_whose_distortion_drowns_the_echoes_is_named(tmp_path):
    # The warning takes 2 s of holds, and a lucky measurement now and then gives a covert plan.
    rehearsal = rehearse_the_yard(tmp_path, 3.5, leakage_db=-60, radar_full_scale_dbm=0)
    found = re.search(r"the distortion of a leak of (-\d+) dB is (\d+) dB over", " ".join(rehearsal.warnings))
    assert found and -63 <= int(found[1]) <= -59 and 3 <= int(found[2]) < 40


def test_a_loop_delay_that_was_left_at_zero_is_named_with_its_true_value(tmp_path):
    rehearsal = rehearse_the_yard(
        tmp_path, 0.5, {"loop_delay_samples": 0}, loop_delay_samples=165, leakage_db=-85
    )
    assert "after 165 samples, but loop_delay_samples = 0" in reasons(rehearsal) and not rehearsal.airings


def test_no_burst_over_full_scale_reaches_the_device(tmp_path, monkeypatch):
    peaks, carry = [], Air.carry
    monkeypatch.setattr(
        Air, "carry", lambda air, burst, *rest: peaks.append(peak(burst)) or carry(air, burst, *rest)
    )
    rehearsal = rehearse_the_yard(tmp_path, 0.8, daemon={"max_power_dbm": 69})
    assert 0.98 < max(peaks) <= 1 and not rehearsal.airings
    assert any("would clip" in line and "max_antenna_power_dbm" in line for line in rehearsal.warnings)


@pytest.mark.parametrize(("frame", "found"), [(FRAME, 6), (FrameFormat(pad_us=0), 0)], ids=["padded", "bare"])
def test_users_find_the_frames_of_a_transmitter_that_loses_the_first_8_us(frame, found):
    air = Air(make_yard(GEOMETRY), CROSS_SECTIONS_M2, replace(HARDWARE, start_s=8e-6, pull_deg=20))
    streams = [*send(air, frame).users, *send(air, frame).users]
    assert sum(len(FrameReceiver(FRAME).feed(stream)) for stream in streams) == found
