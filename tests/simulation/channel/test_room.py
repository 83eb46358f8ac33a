"""The room's paths against the textbook's formulas."""

from dataclasses import replace

import numpy as np
import pytest

from isaccd.model import Geometry
from isaccd.simulation.channel.room import PERMITTIVITIES, Box, Person, Points, Room, RoomLink

ATOM = Geometry(layers=1, atoms=(1, 1), carrier_hz=5.8e9, convention="physical")
WAVELENGTH_M = ATOM.wavelength_m
OPEN = Room(np.array([6.0, 9, 3]), np.ones((3, 2)), np.array([3.0, 0.5, 1]))
CARRIER = np.zeros(1)


def standing(*place_m, **keys):
    return Person(np.array([place_m], float), **keys)


def channel(room, *people, at=0.0, geometry=ATOM):
    return RoomLink(replace(room, people=people), 0).channel(geometry, at, CARRIER)[0]


def friis(length_m, cosine=1.0):
    """An atom of λ²/4 has the gain π·cos θ."""
    spreading = WAVELENGTH_M / (4 * np.pi * length_m)
    return np.sqrt(np.pi * cosine) * spreading * np.exp(-2j * np.pi * length_m / WAVELENGTH_M)


def with_face(axis, side, material):
    permittivities = np.ones((3, 2))
    permittivities[axis, side] = PERMITTIVITIES[material]
    return replace(OPEN, permittivities=permittivities)


def test_open_space_follows_friis():
    assert channel(OPEN, standing(3, 4.5, 1, gain_dbi=6))[0] == pytest.approx(10**0.3 * friis(4))
    assert channel(OPEN, standing(6, 4.5, 1))[0] == pytest.approx(friis(5, 0.8))


def test_a_metal_wall_adds_an_image_of_the_opposite_sign_and_a_metal_floor_one_of_the_same():
    by_wall = friis(np.hypot(6, 4), 4 / np.hypot(6, 4))
    assert channel(with_face(0, 1, "metal"), standing(3, 4.5, 1))[0] == pytest.approx(
        friis(4) - by_wall, rel=1e-3
    )
    by_floor = friis(np.hypot(2, 4), 4 / np.hypot(2, 4))
    assert channel(with_face(2, 0, "metal"), standing(3, 4.5, 1))[0] == pytest.approx(
        friis(4) + by_floor, rel=1e-3
    )


def test_the_floor_reflects_nothing_at_brewsters_angle():
    place = standing(3, 0.5 + 2 * PERMITTIVITIES["concrete"] ** 0.5, 1)
    assert channel(with_face(2, 0, "concrete"), place) == pytest.approx(channel(OPEN, place))


def test_a_channel_arrives_from_where_the_geometry_says_also_on_a_turned_stack():
    geometry = replace(ATOM, atoms=(4, 3))
    straight = channel(OPEN, standing(6, 4.5, 1), geometry=geometry)
    assert straight == pytest.approx(friis(5, 0.8) * geometry.steering(0.6, 0).conj())
    turned = replace(OPEN, heading_deg=np.degrees(np.arcsin(0.6)))
    assert channel(turned, standing(6, 4.5, 1), geometry=geometry) == pytest.approx(np.full(12, friis(5)))


def test_a_box_weakens_the_paths_that_cross_it_the_reflected_ones_too():
    across = Box(np.array([0.0, 2, 0]), np.array([6.0, 2.1, 3]), 20.0)
    room, person = with_face(0, 1, "metal"), standing(3, 4.5, 1)
    assert channel(replace(room, boxes=(across,)), person) == pytest.approx(0.1 * channel(room, person))
    at_the_wall = Box(np.array([5.9, 2, 0]), np.array([6.0, 3, 3]), 200.0)
    assert channel(replace(room, boxes=(at_the_wall,)), person)[0] == pytest.approx(friis(4))


def test_a_walker_has_a_doppler_shift_turns_round_and_shadows_a_user():
    walker = Person(np.array([[3.0, 2, 1], [3, 6, 1]]), speed_m_s=1.0, cross_section_m2=1e-12)
    for at, sign in ((1.0, -1), (5.0, 1)):
        turn = np.angle(channel(OPEN, walker, at=at + 1e-3) / channel(OPEN, walker, at=at))[0]
        assert turn / (2 * np.pi * 1e-3) == pytest.approx(sign / WAVELENGTH_M)
    user = standing(3, 4.5, 1)
    in_front, behind = (abs(channel(OPEN, user, walker, at=at)[0] / friis(4)) for at in (1.0, 3.5))
    assert (20 * np.log10(in_front), behind) == pytest.approx((-12, 1), rel=1e-3)


def test_clutter_follows_the_radar_equation_and_a_far_wall_that_of_a_mirror():
    point = replace(OPEN, points=Points(np.array([[3.0, 4.5, 1]]), np.array([2.0]))).clutter(ATOM)
    assert np.sum(np.abs(point.gain) ** 2) == pytest.approx(
        np.pi**2 * WAVELENGTH_M**2 * 2 / (4 * np.pi) ** 3 / 4**4
    )
    wall = with_face(1, 1, "metal").clutter(ATOM)
    assert np.sum(wall.gain) == pytest.approx(-np.sqrt(np.pi) * friis(17), rel=1e-3)
    assert wall.delay_s[np.abs(wall.gain).argmax()] == pytest.approx(17 / 299_792_458)
