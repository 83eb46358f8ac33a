import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isaccd.sdr.noise import keyed_noise, secret_noise
from isaccd.sdr.rule import Follower

W = np.array([[1, 1j]])
R0 = np.array([[2, 1j], [-1j, 1]])


def plan(seq, csi_seq, **fields):
    message = {"v": 1, "type": "plan", "seq": seq, "csi_seq": csi_seq, "covert": True, "reason": ""}
    return message | {"lease_s": 1.0, "valid_for_s": 0.9, "w": W, "R0": R0} | fields


def hold(seq, **fields):
    return {"v": 1, "type": "plan", "seq": seq, "covert": False, "reason": "a test"} | fields


@pytest.fixture
def follower():
    follower = Follower(first_seq=7)
    follower.begin(10.0, 0.0)
    return follower


@pytest.mark.parametrize(
    ("fields", "arrival", "end"),
    [({}, 10.5, 11.0), ({"valid_for_s": 0.2}, 10.5, 10.7), ({"lease_s": None}, 10.5, 10.9)],
)
def test_a_lease_counts_from_the_measurement_and_no_repeat_extends_it(follower, fields, arrival, end):
    assert follower.follow(plan(1, 7, **fields), arrival)
    assert not follower.follow(plan(1, 7, lease_s=9.0, valid_for_s=9.0), arrival + 0.1)
    assert follower.permit(end - 1e-6) and not follower.permit(end + 1e-6)


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"csi_seq": 6}, "does not know"),
        ({"csi_seq": None}, "does not know"),
        ({"covert": 1}, "a hold"),
        ({"R0": None}, "no R0"),
        ({"w": W * math.nan}, "not finite"),
        ({"lease_s": math.inf, "valid_for_s": math.inf}, "not finite"),
        ({"valid_for_s": "long"}, "cannot be used"),
        ({"R0": R0.ravel()}, "flat"),
    ],
)
def test_a_doubtful_plan_ends_the_one_before_and_stays_off_air(follower, fields, why):
    follower.follow(plan(1, 7), 10.1)
    follower.follow(plan(2, 7) | fields, 10.1)
    assert not follower.permit(10.2) and why in follower.why_off


def test_after_a_fault_only_a_later_measurement_brings_streams_back(follower):
    follower.follow(plan(1, 7), 10.1)
    follower.mute("a fault")
    assert not follower.permit(10.2)
    follower.follow(plan(2, 7), 10.2)
    assert not follower.permit(10.3)
    follower.follow(plan(3, follower.begin(10.3, 0.0).seq), 10.4)
    assert follower.permit(10.5)


def test_a_measurement_names_the_pattern_of_its_beginning(follower):
    follower.follow(hold(1, pattern_id=4), 10.1)
    stamp = follower.begin(10.2, 99.0)
    follower.follow(hold(2, pattern_id=None), 10.3)
    expected = {"v": 1, "type": "measurement", "seq": 8, "time": 99.0, "pattern_id": 4}
    assert stamp.message("measurement", {}) == expected and follower.pattern_id is None


EVENTS = st.lists(st.tuples(st.sampled_from(["plan", "hold", "repeat", "send", "left"]), st.floats(0, 0.3)))


@given(EVENTS)
def test_no_covert_sample_is_on_its_way_when_a_hold_is_acknowledged(events):
    follower, now, last_sample = Follower(), 0.0, -math.inf
    for seq, (event, seconds) in enumerate(events):
        now += 0.05
        if event == "plan":
            follower.follow(plan(seq, follower.begin(now, 0.0).seq), now)
        elif event == "hold":
            follower.follow(hold(seq), now)
        elif event == "repeat":
            follower.follow(follower.plan, now)
        elif event == "send" and follower.permit(now + seconds):
            assert follower.plan["covert"]
            last_sample = max(last_sample, now + seconds)
        elif event == "left":
            follower.left(last_sample)
        if follower.acknowledgement(now) and not follower.plan["covert"]:
            assert now >= last_sample
    follower.follow(hold(-1), now)
    follower.left(last_sample)
    assert follower.acknowledgement(now + 1)["seq"] == -1 and not follower.acknowledgement(now + 1)


def test_flat_rows_are_read_and_R0_outlasts_a_bare_hold():
    follower = Follower(antennas=2)
    follower.follow(plan(1, 0, w=np.stack([W, 2 * W]).ravel(), R0=np.stack([R0, 0 * R0]).ravel()), 0.0)
    follower.follow(hold(2), 0.0)
    mask = follower.precoding.mask(40_000)
    assert mask[0] @ mask[0].conj().T / 40_000 == pytest.approx(R0, abs=0.07)
    assert not mask[1].any()
    assert follower.precoding.streams(np.ones((2, 1, 1)))[1, :, 0].tolist() == [2, 2j]


def test_noise_is_gaussian_and_repeats_only_under_its_key():
    noise = keyed_noise(b"key", 200_000)
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(1, abs=0.01)
    assert np.mean(np.abs(noise) ** 4) == pytest.approx(2, abs=0.04)
    assert abs(np.mean(noise**2)) < 0.01
    assert np.array_equal(keyed_noise(b"key", 8), keyed_noise(b"key", 8))
    assert not np.array_equal(secret_noise(8), secret_noise(8))


EMBEDDED = {"scheme": "embedded", "R": R0 + W.T @ W.conj()}


def test_a_hold_waits_for_the_samples_on_their_way_and_a_covert_plan_does_not(follower):
    follower.follow(plan(1, 7), 10.1)
    assert follower.permit(10.3) and follower.acknowledgement(10.1)["seq"] == 1
    follower.follow(hold(2), 10.2)
    assert follower.why_off == "a test" and not follower.acknowledgement(10.9)
    follower.left(10.3)
    follower.left(99.0)  # nothing has been permitted since
    assert not follower.acknowledgement(10.29) and follower.acknowledgement(10.3)["seq"] == 2


@pytest.mark.parametrize(("scheme", "waits"), [({}, False), (EMBEDDED, True)])
def test_under_embedded_streams_a_hold_waits_for_a_block_that_had_none(scheme, waits):
    follower = Follower(first_seq=7, can_embed=True)
    assert follower.begin(10.0, 0.0).message("csi", {}) == {
        "v": 1,
        "type": "csi",
        "seq": 7,
        "time": 0.0,
        "can_embed": True,
    }
    follower.follow(plan(1, 7, **scheme), 10.1)
    assert not follower.permit(11.5) and follower.why_off == "the lease ended"
    follower.follow(hold(2), 11.2)
    assert (follower.acknowledgement(11.4) is None) == waits
    follower.follow(hold(2), 11.5)
    assert follower.acknowledgement(11.5)["seq"] == 2


def test_an_embedded_plan_with_broken_beams_still_gives_its_R():
    follower = Follower(first_seq=7, can_embed=True)
    follower.follow(plan(1, follower.begin(10.0, 0.0).seq, **EMBEDDED, w=W * math.nan), 10.1)
    assert not follower.permit(10.2) and follower.precoding.embedded


@pytest.mark.parametrize(
    "message",
    [
        [],
        hold(2, v=2),
        hold(2, v=np.ones(2)),
        hold(2, type="sounding"),
        hold(2, type=np.array(["plan", "plan"])),
        hold("2"),
    ],
)
def test_what_is_no_plan_changes_nothing(follower, message):
    follower.follow(plan(1, 7), 10.1)
    assert not follower.follow(message, 10.2) and follower.permit(10.3)


def test_a_fault_is_named_and_a_very_old_measurement_is_forgotten(follower):
    for _ in range(2048):
        follower.begin(10.0, 0.0)
    follower.follow(plan(1, 7), 10.1)
    assert not follower.permit(10.2) and "does not know" in follower.why_off
    follower.follow(plan(2, 8), 10.1)
    assert follower.permit(10.2)
    follower.mute("a late burst")
    assert follower.why_off == "a late burst"
