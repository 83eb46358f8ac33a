"""A misspelt field or a channel with no imaginary part is accepted, but never in silence."""

import numpy as np
import pytest
from radio_peer import SCENE, array, estimate

from isaccd.drivers.radio.doubts import MESSAGE_NAMES, MessageWarnings, near_misses, real_valued

CLEAN = {"v": 1, "type": "csi", "seq": 1, "h": SCENE.h, "a": SCENE.a}


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        *(
            (name, "a_radius")
            for name in ("aRadius", "a-radius", "aradius", "radius_a", "a_radii", "a_raduis")
        ),
        *((name, "A_radius") for name in ("ARadius", "A_Radius", "radius_A")),
        ("hRadius", "h_radius"),
        ("H_radius", "h_radius"),
        ("h_rad", "h_radius"),
        ("Alpha", "alpha"),
        ("alhpa", "alpha"),
        ("timestamp", "time"),
        ("track_range", "track_range_m"),
        ("trackAzimuthDeg", "track_azimuth_deg"),
        ("track_azimuth_rad", "track_azimuth_deg"),
        ("effectiveH", "effective_h"),
    ],
)
def test_a_near_miss_is_matched_with_what_was_meant(name, meant):
    assert near_misses([name], CLEAN, MESSAGE_NAMES) == {name: meant}
    assert near_misses([name], CLEAN | {meant: 1}, MESSAGE_NAMES) == {}


def test_other_names_are_left_alone():
    others = ["snr_db", "site", "notes", "frame", "radio", "w", "u", "H", "x", "", "format_version", "states"]
    assert near_misses([*others, *MESSAGE_NAMES], CLEAN, MESSAGE_NAMES) == {}


@pytest.mark.parametrize(
    "a",
    [SCENE.a.real, SCENE.a.real + 0j, SCENE.a.real.tolist(), np.stack([SCENE.a[0].real, SCENE.a[0].imag])],
)
def test_a_real_channel_draws_a_warning(a):
    (warning,) = real_valued(CLEAN | {"a": a})
    assert warning.startswith("a has no imaginary part")


def test_no_users_and_one_real_row_draw_none():
    assert real_valued({"h": [], "a": np.stack([SCENE.a[0], np.ones(25)])}) == []


def test_each_warning_comes_once_and_their_number_is_bounded():
    doubts = MessageWarnings()
    assert doubts.about(CLEAN | {"aRadius": None, 7: 1}) == []
    assert len(doubts.about(CLEAN | {"aRadius": [1, 1], "h": SCENE.h.real})) == 2
    assert doubts.about(CLEAN | {"aRadius": [1, 1], "h": SCENE.h.real}) == []
    assert sum(len(doubts.about(CLEAN | {f"alpha{count}": 1})) for count in range(100)) == 30


def test_the_link_warns_and_still_uses_the_estimate(connect):
    link, peer = connect()
    inbox = peer.deliver(link, estimate(1, aRadius=[1e-6, 1e-6], a=array(SCENE.a.real)))
    assert inbox.measurement.seq == 1 and not inbox.rejections
    real, name = inbox.warnings
    assert "a has no imaginary part" in real and "did you mean a_radius?" in name
    assert peer.deliver(link, estimate(2, aRadius=[1e-6, 1e-6])).warnings == []
