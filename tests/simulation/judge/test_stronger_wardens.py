"""The stronger wardens catch additive streams and each planted fault, and do not catch embedded streams.

The payloads are made here, from a seeded generator, so that each fault can be planted by itself.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from yard import FRAME, GEOMETRY, HARDWARE, PATTERN

from isaccd.model import Service
from isaccd.model.scenes import complex_normal
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.radio import SentFrame
from isaccd.simulation.channel.listeners import AT_A_USER, SIX_ANTENNAS, TWO_ANTENNAS
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, make_yard
from isaccd.simulation.hardware.air import Air
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.site import Aired
from isaccd.simulation.judge.frames import FrameJudge
from isaccd.simulation.judge.listening import HeardFrame, Listening
from isaccd.simulation.judge.scores import CLASSIFIER, PAIRS_FOR_A_VERDICT, score

ROWS, SYMBOLS, ANTENNAS = FRAME.rows, FRAME.payload_symbols, FRAME.tx_antennas
PAIRS = 30


class Radio:
    """Sends one stream to user 1, under a radar signal of two beams and a tenth in all directions."""

    def __init__(self, scheme):
        self.rng = np.random.default_rng(0)
        self.air = Air(make_yard(GEOMETRY), CROSS_SECTIONS_M2, HARDWARE)
        self.air.listeners = True
        channels = self.air.channels(PATTERN, 0.0, FRAME.offsets_hz)[0]
        channels /= np.linalg.norm(channels, axis=2, keepdims=True)
        h, targets = channels[:, :1].conj().mT, channels[:, 3:]
        beams = 4 * targets.conj().mT @ targets
        if scheme == "additive":
            self.plan = {"w": 0.01 * h.mT, "R0": beams}
        else:
            R = beams + np.eye(ANTENNAS) / ANTENNAS
            w = R @ h / np.sqrt(h.conj().mT @ R @ h)
            self.plan = {"scheme": scheme, "w": w.mT, "R0": R - w @ w.conj().mT, "R": R}

    def chips(self):
        return complex_normal(self.rng, ROWS, 1, SYMBOLS)

    def psk(self, *shape):
        return 1j ** (self.rng.integers(4, size=shape) + 0.5)

    def noise(self, covariance):
        powers, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(powers, 0))[:, None]
        return root @ complex_normal(self.rng, ROWS, ANTENNAS, SYMBOLS)

    def on(self, symbols=None):
        return self.plan["w"].mT @ (self.chips() if symbols is None else symbols) + self.noise(
            self.plan["R0"]
        )

    def off(self):
        return self.noise(self.plan.get("R", self.plan["R0"]))

    def heard(self, payload, pattern=PATTERN):
        burst = np.pad(FRAME.modulate(payload.transpose(1, 2, 0)), ((0, 0), (FRAME.payload_start, 0)))
        heard = self.air.carry(
            burst / amplitude(HARDWARE.tx_full_scale_dbm), pattern, 0.0, FRAME.header_start
        )
        return HeardFrame(self.plan, Aired(0.0, pattern, pattern, [], heard.wardens, heard.listeners))

    def caught(self, on=None, off=None, pairs=PAIRS):
        """The (listener, detector) that detect the streams."""
        listening = Listening(self.air, FRAME)
        for _ in range(pairs):
            listening.compare(self.heard((on or self.on)()), self.heard((off or self.off)()))
        return {(each.listener, each.detector) for each in listening.scores() if each.detects}


@pytest.fixture
def radio():
    return Radio("embedded")


def test_six_antennas_find_additive_streams_with_or_without_knowing_the_channel():
    detectors = ("likelihood ratio", "eigenvalue 3", "sphericity", "learnt covariance")
    caught = Radio("additive").caught()
    assert {(SIX_ANTENNAS, name) for name in detectors} <= caught


def test_nothing_finds_embedded_streams(radio):
    assert radio.caught(pairs=60) == set()


def test_a_radio_that_falls_back_to_r0_is_caught(radio):
    caught = radio.caught(off=lambda: radio.noise(radio.plan["R0"]))
    assert {(AT_A_USER, "energy"), (SIX_ANTENNAS, "change from a reference")} <= caught
    assert (TWO_ANTENNAS, "likelihood ratio") in caught


def test_qam_symbols_with_no_chips_are_caught(radio):
    def qam():
        real, imaginary = radio.rng.choice([-3, -1, 1, 3], (2, ROWS, 1, SYMBOLS))
        return radio.on((real + 1j * imaginary) / np.sqrt(10))

    assert {(AT_A_USER, "kurtosis"), (AT_A_USER, "constellation")} <= radio.caught(on=qam)


@pytest.mark.parametrize(
    ("chips_drawn", "detector"),
    [((1, 1, SYMBOLS), "repeats between subcarriers"), ((ROWS, 1, SYMBOLS // 2), "repeats between symbols")],
)
def test_chips_that_repeat_within_a_frame_are_caught(radio, chips_drawn, detector):
    def repeating():
        chips = complex_normal(radio.rng, *chips_drawn)
        return radio.on(np.tile(chips, (ROWS // len(chips), 1, SYMBOLS // chips.shape[2])))

    assert (AT_A_USER, detector) in radio.caught(on=repeating)


def test_chips_that_come_again_in_a_later_frame_are_caught_whatever_the_data(radio):
    chips = radio.chips()
    caught = radio.caught(on=lambda: radio.on(chips * radio.psk(*chips.shape)))
    assert (SIX_ANTENNAS, "repeats between frames") in caught


def test_a_step_of_one_per_cent_in_the_power_is_caught(radio):
    assert (SIX_ANTENNAS, "determinant") in radio.caught(on=lambda: 1.01**0.5 * radio.on(), pairs=80)


def breaches(radio, on, pairs=PAIRS):
    """What the OFDM demo's judge makes of the frames."""
    certificate = {"rate": [0.0] * 3, "dep": [0.0] * 2, "dep_margin": [0.0] * 2}
    w = np.pad(radio.plan["w"], ((0, 0), (0, 2), (0, 0)))  # the other two users get nothing
    plan = radio.plan | {"seq": 1, "states": PATTERN.states, "w": w, "certificate": certificate}
    site = SimpleNamespace(air=radio.air, users=[])
    judge = FrameJudge(site, FRAME, Service(max_power_w=10.0, min_rate=0.0))
    for number in range(pairs):
        for streams_on in radio.rng.permutation([True, False]):
            sent = SentFrame(number, plan, True, [b"packet" if streams_on else None], np.empty(0))
            judge.judge(sent, radio.heard(on() if streams_on else radio.off()).aired)
    assert judge.listening.pairs == pairs
    return judge.breaches(wardens_limited=False)


@pytest.mark.parametrize("scheme", ["additive", "embedded"])
def test_a_stronger_wardens_success_is_a_breach_only_of_embedded_streams(scheme):
    radio = Radio(scheme)
    found = breaches(radio, on=lambda: radio.on(radio.psk(ROWS, 1, SYMBOLS)))
    assert (f"a stronger warden detected the streams ({SIX_ANTENNAS})" in found) == (scheme == "embedded")


def test_a_step_too_small_for_the_samples_is_found_in_the_plan(radio):
    radio.plan["R"] = 1.001 * radio.plan["R"]
    (found,) = breaches(radio, radio.on, pairs=1)
    assert found == "1 frame broke a DEP bound in the true channel"


def test_a_pair_across_a_change_of_pattern_is_left_out(radio):
    listening = Listening(radio.air, FRAME)
    other = flawed_stack(GEOMETRY).pattern(PATTERN.states ^ 1)
    listening.compare(radio.heard(radio.on()), radio.heard(radio.off(), other))
    assert listening.pairs == 0 and listening.scores() == []


def as_pairs(readings):
    return [dict(zip("abcdefghijklmno", row, strict=False)) for row in readings]


def test_guessing_has_honest_p_values_and_errors_even_with_heavy_tails():
    rng = np.random.default_rng(0)
    scores = score({str(n): as_pairs(rng.standard_cauchy((200, 3))) for n in range(200)})
    for of_classifier in (False, True):
        some = [each for each in scores if (each.detector == CLASSIFIER) == of_classifier]
        assert np.mean([each.p_value < 0.1 for each in some]) == pytest.approx(0.1, abs=0.05)
        assert np.std([(each.higher - 0.5) / each.standard_error for each in some]) == pytest.approx(
            1, abs=0.15
        )
    assert not any(each.detects for each in scores)


def test_the_classifier_finds_what_no_reading_shows_by_itself():
    common, own = np.random.default_rng(0).standard_normal((2, 200))
    readings = np.column_stack([10 * common + own + 2, 10 * common])
    readings[:2] = [[-1e4, 0], [0, 1e4]]  # as from a pair with a new plan in it
    scores = score({"one": as_pairs(readings)})
    assert [each.detector for each in scores if each.detects] == [CLASSIFIER]


def test_a_detector_that_is_always_right_gets_its_verdict_in_the_stated_number_of_pairs():
    readings = as_pairs(np.random.default_rng(0).random((PAIRS_FOR_A_VERDICT, 14)))
    scores = score(dict.fromkeys("12345", readings))
    assert all(each.detects for each in scores if each.detector != CLASSIFIER)
