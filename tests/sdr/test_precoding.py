"""What a radio sends under embedded plans, with streams on and off."""

import math

import numpy as np
import pytest

from isaccd import InputError
from isaccd.drivers.radio import msgpack_codec, pmt_codec
from isaccd.model.scenes import complex_normal
from isaccd.sdr.ofdm.frame import FrameFormat
from isaccd.sdr.ofdm.transmitter import aligned, make_burst, spread_packets
from isaccd.sdr.rule import Follower
from isaccd.sdr.wire import unpack

RNG = np.random.default_rng(0)
# The first row is shared and leaves nothing for the artificial noise, the second is one user's, and the third
# nobody's.
ROOT = np.eye(2) + 0.3 * complex_normal(RNG, 3, 2, 2)
R = ROOT @ ROOT.conj().mT
W = (ROOT * np.array([[1, 1], [1, 0], [0, 0]])[:, None, :]).mT
R0 = (R - W.mT @ W.conj()) * np.array([0, 1, 1])[:, None, None]
PLAN = {"v": 1, "type": "plan", "seq": 1, "csi_seq": 7, "covert": True, "valid_for_s": 1.0}
PLAN |= {"scheme": "embedded", "w": W, "R0": R0, "R": R}
HOLD = PLAN | {"seq": 2, "covert": False, "w": 0 * W, "R0": R}
COUNT = 40_000
SYMBOLS = complex_normal(RNG, 3, 2, COUNT)


def following(plan, can_embed=True):
    follower = Follower(2, first_seq=7, can_embed=can_embed)
    follower.begin(10.0, 0.0)
    follower.follow(plan, 10.0)
    return follower


def assert_covariance(x, expected):
    """To six standard errors."""
    assert x @ x.conj().mT / x.shape[2] == pytest.approx(
        expected, abs=6 * np.abs(R).max() / x.shape[2] ** 0.5
    )


def exact_covariance(precoding):
    columns = np.concatenate([precoding.mask_root, precoding.w.mT], axis=2)
    return columns @ columns.conj().mT


@pytest.mark.parametrize("on", [True, False, [True, False], [False, True]])
def test_the_signal_is_r_and_holds_just_the_streams_that_are_on(on):
    x = following(PLAN).precoding.signal(SYMBOLS, on)
    assert_covariance(x, R)
    assert (x @ SYMBOLS.conj().mT / COUNT) == pytest.approx(W.mT * np.array(on), abs=0.06)


@pytest.mark.parametrize("shape", [(3, 1), (3, 3), (3, 0), (1, 2)])
def test_symbols_for_other_users_or_rows_are_not_sent(shape):
    x = following(PLAN).precoding.signal(np.full((*shape, COUNT), math.nan), True)
    assert_covariance(x, R)


@pytest.mark.parametrize("scheme", [None, "additive"])
def test_an_additive_stream_that_is_off_is_left_out(scheme):
    precoding = following(PLAN | {"scheme": scheme, "R": None}).precoding
    assert_covariance(precoding.signal(SYMBOLS, True), R)
    assert_covariance(precoding.signal(SYMBOLS, False), R0)
    assert_covariance(precoding.signal(SYMBOLS, [True, False]), R0 + W[:, :1].mT @ W[:, :1].conj())


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"scheme": "a later one"}, "unknown"),
        ({"scheme": np.zeros(3)}, "cannot be used"),
        ({"R": None}, "no R"),
        ({"w": 1.0001 * W}, "is not R0 +"),
        ({"w": 2 * W, "R0": R - 4 * W.mT @ W.conj()}, "is not R0 +"),  # the sum is right, but R0 is negative
        ({"w": math.nan * W}, "not finite"),
        ({"R0": R0[:1], "w": W[:1]}, "shape"),
        ({"csi_seq": 6}, "does not know"),
        ({"valid_for_s": "long"}, "cannot be used"),
    ],
)
def test_a_doubtful_plan_gets_no_streams_and_its_r_is_sent(fields, why):
    follower = following(PLAN | fields)
    assert not follower.permit(10.1) and why in follower.why_off
    assert_covariance(follower.precoding.signal(SYMBOLS, False), R)


def test_the_last_r_goes_on_under_a_plan_with_none_to_follow():
    follower = following(PLAN)
    follower.follow(PLAN | {"seq": 2, "R": math.nan * R}, 10.0)
    assert not follower.permit(10.1)
    assert_covariance(follower.precoding.signal(SYMBOLS, False), R)


@pytest.mark.parametrize("plan", [PLAN, HOLD])
def test_a_program_that_sends_R0_and_streams_declares_nothing_and_sends_r(plan):
    follower = following(plan, can_embed=False)
    assert "can_embed" not in follower.begin(10.0, 0.0).message("csi", {})
    assert not follower.permit(10.1)
    assert_covariance(follower.precoding.mask(COUNT), R)


def test_a_radio_that_declares_can_embed_says_so_and_cannot_send_R0_alone():
    follower = following(PLAN)
    assert follower.permit(10.1)
    assert all(follower.begin(10.0, 0.0).message(kind, {})["can_embed"] for kind in ("csi", "measurement"))
    with pytest.raises(InputError, match=r"must call precoding\.signal"):
        follower.precoding.mask(1)
    with pytest.raises(InputError, match="one for each user"):
        follower.precoding.signal(SYMBOLS, [True])
    with pytest.raises(InputError, match="subbands, users, count"):
        follower.precoding.signal(SYMBOLS[0], True)


@pytest.mark.parametrize(
    ("carry", "tolerance"),
    [
        (lambda plan: unpack(msgpack_codec.encode(plan)), 1e-13),
        (lambda plan: pmt_codec.decode(pmt_codec.encode(plan)), 1e-13),
        (lambda plan: plan | {name: plan[name].astype("c8") for name in ("w", "R0", "R")}, 1e-6),
    ],
    ids=["msgpack", "gnuradio", "single precision"],
)
def test_the_sum_is_r_after_the_wire_and_after_the_beams_are_turned(carry, tolerance):
    follower = following(carry(PLAN))
    assert follower.permit(10.1)
    turned = aligned(follower.precoding, complex_normal(RNG, 3, 2, 2) * [[1], [0]])
    assert turned.embedded and exact_covariance(turned) == pytest.approx(R, abs=tolerance)


@pytest.mark.parametrize("packets", [[b"8 bytes!"] * 2, [None, b"8 bytes!"], [None] * 2, [b"8 bytes!"] * 3])
def test_both_forms_of_an_ofdm_frame_are_r_whoever_has_a_packet(packets):
    frame = FrameFormat(tx_antennas=2, fft_size=128, subcarriers=54, rows=6, chips_per_bit=108)
    precoding = following(
        PLAN | {name: np.tile(PLAN[name], (2, 1, 1)) for name in ("w", "R0", "R")}
    ).precoding
    keys = [b"one", b"two", b"three"][: len(packets)]
    bursts = [
        make_burst(frame, n, 1.0, precoding, spread_packets(frame, n, keys, packets)) for n in range(16)
    ]
    for form in zip(*bursts, strict=True):
        grids = frame.demodulate(np.array(form)[:, :, frame.payload_start :]).reshape(16, 2, -1, 2, 3, 9)
        assert_covariance(np.moveaxis(grids, (4, 1), (0, 1)).reshape(3, 2, -1), R)


@pytest.mark.parametrize("lease_s", [1.0, 0.0], ids=["streams on", "streams off"])
def test_a_hold_is_acknowledged_at_the_same_time_with_streams_on_or_off(lease_s):
    follower = following(PLAN | {"lease_s": lease_s})
    assert follower.permit(10.5) == bool(lease_s)
    follower.left(10.5)
    follower.follow(HOLD, 10.1)
    assert not follower.permit(10.9)
    assert follower.acknowledgement(10.49) is None and follower.acknowledgement(10.5)["seq"] == HOLD["seq"]
