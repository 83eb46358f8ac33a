import time
from contextlib import closing

import numpy as np
import pytest
from radio_peer import collect
from waiting import wait_for

from isaccd.drivers.radio.fields import EstimateFormat, estimate_from_fields
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry
from isaccd.simulation.channel.paper import make_world, most_drift_per_m
from isaccd.simulation.hardware.airing import CovertStreams, Sent
from isaccd.simulation.hardware.radio import SimulatedRadio
from isaccd.simulation.scenarios.demo.configs import free_endpoints

WORLD = make_world(Geometry())
SENT = Sent(10.0, 10.0, {}, WORLD)
MASK = np.diag([1.0, 4.0])
COVERT = {"v": 1, "type": "plan", "seq": 1, "csi_seq": 0, "covert": True, "valid_for_s": 0.5, "R0": MASK}
HOLD = {"v": 1, "type": "plan", "seq": 2, "covert": False, "valid_for_s": 0.0}


@pytest.mark.parametrize("convention", ["paper", "physical"])
@pytest.mark.parametrize("seed", range(4))
def test_the_true_channels_stay_within_the_widened_radii_for_a_lease(convention, seed):
    geometry, rng = Geometry(convention=convention), np.random.default_rng(seed)
    world, shares = make_world(geometry, seed), []
    for at in rng.uniform(0, 40, 30):
        estimate = estimate_from_fields(world.measure(at, 1e-3, rng), EstimateFormat(geometry))
        for age_s in (0, 0.1):
            ball, (h, a) = estimate.widened(most_drift_per_m(geometry) * age_s), world.channels(at + age_s)
            errors = np.linalg.norm(np.vstack([h - ball.h, a - ball.a]), axis=1)
            shares.append(max(errors / np.concatenate([ball.h_radius, ball.a_radius])))
    assert 0.3 < min(shares) <= max(shares) <= 1
    step = [np.linalg.norm(link.place_m(5.01) - link.place_m(5)) for link in world.links]
    assert step == pytest.approx([0.01] * 5, rel=1e-3)


@pytest.fixture
def streams():
    streams = CovertStreams()
    streams.follower.begin(SENT.measured_at, 0.0)
    return streams


def test_a_lease_counts_from_the_measurement_and_no_repeat_extends_it(streams):
    assert streams.follow(COVERT, SENT, now=10.2) is None
    assert streams.follow(COVERT | {"valid_for_s": 9.0}, SENT, now=10.3) is None
    assert streams.expire(now=10.49) is None
    airing = streams.expire(now=12.0)
    assert (airing.start, airing.end) == (10.2, 10.5) and airing.covariance_after is MASK


@pytest.mark.parametrize(("sent", "now"), [(None, 10.1), (SENT, 10.6)], ids=["unknown estimate", "late plan"])
def test_a_plan_without_a_live_lease_stays_off_air(streams, sent, now):
    streams.follow(COVERT, sent, now)
    assert streams.airing is None


def test_a_hold_ends_the_streams_and_keeps_R0(streams):
    streams.follow(COVERT, SENT, now=10.1)
    airing = streams.follow(HOLD, None, now=10.2)
    assert airing.end == 10.2 and airing.covariance_after is MASK and streams.airing is None


def test_all_of_r_goes_on_when_the_lease_of_embedded_streams_ends(streams):
    whole = 2 * MASK
    streams.follow(COVERT | {"scheme": "embedded", "R": whole, "w": np.sqrt(MASK)}, SENT, now=10.1)
    assert streams.expire(now=12.0).covariance_after is whole


@pytest.fixture
def pair():
    csi, plans = free_endpoints()
    with (
        closing(RadioLink(LinkSettings(csi, plans), EstimateFormat(Geometry()))) as link,
        closing(SimulatedRadio(csi, plans, WORLD, rate_hz=100)) as radio,
    ):
        yield link, radio


def test_the_radio_follows_acknowledges_answers_and_can_be_deaf(pair):
    link, radio = pair
    radio.on_plan.append(lambda plan, _: {"type": "sounding", "of": plan["seq"]})
    plan = COVERT | {
        "csi_seq": collect(link, lambda inbox: inbox.measurement).measurement.seq,
        "valid_for_s": 60,
    }
    collect(link, lambda inbox: 1 in inbox.acks, meanwhile=lambda: link.publish(plan))
    radio.deaf = True
    link.publish(HOLD)
    inbox = collect(link, lambda inbox: any(other["of"] == 2 for other in inbox.others))
    assert radio.covert_on() and 2 not in inbox.acks
    radio.deaf = False
    link.publish(HOLD)
    collect(link, lambda inbox: 2 in inbox.acks)
    assert not radio.covert_on() and len(radio.latencies_s) == 1


def test_faults_reach_the_link(pair):
    link, radio = pair
    collect(link, lambda inbox: inbox.measurement and inbox.measurement.seq > 10)
    radio.flood(200)
    collect(link, lambda inbox: sum(each.cause == "malformed" for each in inbox.rejections) == 100)
    radio.clock_offset_s = 100
    collect(link, lambda inbox: any(each.cause == "future" for each in inbox.rejections))
    radio.clock_offset_s, before = 0, radio.sent
    radio.restart()
    wait_for(lambda: radio.sent is not before and 0 in radio.sent)
    now = time.monotonic()
    collect(link, lambda inbox: inbox.measurement and inbox.measurement.measured_at > now)
