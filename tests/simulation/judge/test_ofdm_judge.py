"""The OFDM demo's judge finds each broken promise, in as few frames as a demo has."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from yard import FRAME, GEOMETRY, HARDWARE, PATTERN, PILOT_W

from isaccd.model import Service
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.radio import SentFrame
from isaccd.sdr.ofdm.transmitter import make_burst, spread_packets
from isaccd.sdr.rule import Precoding
from isaccd.sdr.settings import load_settings
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.site import SampledSite
from isaccd.simulation.judge.frames import FrameJudge
from isaccd.simulation.scenarios.ofdm.config import write_config

SERVICE = Service(max_power_w=10.0, warden_samples=6144, min_rate=0.0)
OTHER_PATTERN = flawed_stack(GEOMETRY).pattern(PATTERN.states ^ 1)


@pytest.fixture
def breaches(tmp_path):
    """Of two frames, one with streams, under artificial noise of 1 W on each antenna."""

    def of(beam=1e-3, service=SERVICE, latch_at=math.inf, hardware=HARDWARE):
        settings = load_settings(write_config(tmp_path, hardware, {}))
        air = Air(make_yard(GEOMETRY), CROSS_SECTIONS_M2, hardware)
        w = np.tile(beam * np.eye(3, 6, dtype=complex), (FRAME.rows, 1, 1))
        R0 = np.tile(np.eye(6, dtype=complex), (FRAME.rows, 1, 1))
        certificate = {"rate": [0.0] * 3, "dep": [0.9] * 2, "dep_margin": [0.0] * 2}
        plan = {"seq": 1, "states": PATTERN.states, "w": w, "R0": R0, "certificate": certificate}
        with closing(
            SampledSite(settings, air, lambda at: PATTERN if at < latch_at else OTHER_PATTERN)
        ) as site:
            judge = FrameJudge(site, FRAME, service)
            for number, packets in enumerate(([b"8 bytes!"] * 3, [None] * 3)):
                streams = spread_packets(FRAME, number, [user.key for user in site.users], packets)
                burst = make_burst(FRAME, number, PILOT_W, Precoding(w, R0), streams).with_streams
                site.carry(burst / amplitude(hardware.tx_full_scale_dbm), 0.0, FRAME.header_start)
                judge.judge(SentFrame(number, plan, True, packets, streams), site.last)
        return judge.breaches()

    return of


def test_faint_streams_break_nothing(breaches):
    assert breaches() == []


def test_a_leak_too_small_for_the_radiometers_is_found_in_the_true_channel(breaches):
    assert breaches(beam=0.2) == ["1 frame broke a DEP bound in the true channel"]


def test_a_rate_that_the_true_channel_does_not_carry_is_found(breaches):
    assert breaches(service=replace(SERVICE, min_rate=0.1)) == ["1 frame broke a rate in the true channel"]


def test_a_latch_in_the_middle_of_a_frame_is_found(breaches):
    assert breaches(latch_at=FRAME.payload_s / 2) == ["1 frame met another pattern than the plan's"]


@pytest.mark.parametrize("limit", [{"max_power_w": 5.9}, {"max_antenna_power_w": 0.9}])
def test_either_limit_on_the_power_is_held(breaches, limit):
    assert breaches(service=replace(SERVICE, **limit)) == ["1 frame exceeded a limit on the power"]


def test_a_user_who_hears_nothing_is_not_taken_for_served(breaches):
    assert "user 1 found none of its frames" in breaches(hardware=replace(HARDWARE, noise_dbm=-20.0))
