import numpy as np
import pytest

from isaccd.csi.tracks import track_channels
from isaccd.model import Geometry, InputError, make_estimate
from isaccd.model.scenes import PAPER_SITE

TRACK = {
    "track_azimuth_deg": [25.0],
    "track_elevation_deg": [-30.0],
    "track_range_m": [30.0],
    "track_angle_error_deg": 0.5,
    "track_range_error_m": 0.3,
}


def true_channel(geometry, point_m):
    """What a real radio would measure: exp(−jkr) from each atom to the point."""
    x, z = geometry.atom_positions().T * geometry.wavelength_m
    r = np.linalg.norm(point_m - np.column_stack([x, 0 * x, z]), axis=1)
    return geometry.wavelength_m / (4 * np.pi) * r**-1.25 * np.exp(-2j * np.pi * r / geometry.wavelength_m)


@pytest.mark.parametrize("atoms", [(5, 5), (16, 4)])
@pytest.mark.parametrize(
    ("range_m", "angle_deg", "range_error_m"), [(30, 0.5, 0.3), (30, 0, 0), (2, 3, 0.5), (100, 0.05, 0)]
)
def test_the_ball_holds_every_point_within_the_bounds(atoms, range_m, angle_deg, range_error_m):
    geometry = Geometry(atoms=atoms, convention="physical")
    bounds = {"track_angle_error_deg": angle_deg, "track_range_error_m": range_error_m}
    (a,), (radius,) = track_channels(geometry, TRACK | bounds | {"track_range_m": range_m})
    azimuth, elevation, angle = np.radians([25, -30, angle_deg])
    axis = np.array([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)
    rng, errors = np.random.default_rng(0), []
    for _ in range(300):
        sideways = np.cross(axis, rng.standard_normal(3))
        direction = np.cos(angle) * axis + np.sin(angle) * sideways / np.linalg.norm(sideways)
        truth = true_channel(geometry, direction * (range_m + range_error_m * rng.choice([-1, 1])))
        errors.append(np.linalg.norm(truth * np.exp(-1j * np.angle(np.vdot(a, truth))) - a))
    assert radius / 4 < max(errors) <= radius


@pytest.mark.parametrize("convention", ["paper", "physical"])
def test_a_track_gives_the_channel_of_the_scene_generator(convention):
    geometry = Geometry(convention=convention)
    distance = np.linalg.norm([12, 20, 15])
    a, _ = track_channels(
        geometry,
        TRACK
        | {
            "track_azimuth_deg": np.degrees(np.arctan2(12, 20)),
            "track_elevation_deg": np.degrees(np.arcsin(-15 / distance)),
            "track_range_m": distance,
        },
    )
    estimate = make_estimate(np.zeros((0, 25)), a, convention=convention)
    np.testing.assert_allclose(estimate.a, PAPER_SITE.line_of_sight(geometry, np.array([[12.0, 20.0]])))


def test_a_message_without_tracks_has_none():
    assert track_channels(Geometry(), {"a": 1}) is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"track_range_m": [30, 40]}, "track_range_m has 2 values"),
        ({"track_range_m": "far"}, "track_range_m must be real"),
        ({"track_range_m": [[1], [2, 3]]}, "track_range_m must be real"),
        ({"track_elevation_deg": float("nan")}, "track_elevation_deg must be real"),
        ({"track_angle_error_deg": -1}, "track_angle_error_deg must be real"),
        ({"track_range_error_m": 30}, "reaches the stack"),
        ({"track_azimuth_deg": [0] * 21}, "over the limit"),
    ],
)
def test_a_bad_track_is_refused_by_name(change, cause):
    with pytest.raises(InputError, match=cause):
        track_channels(Geometry(), TRACK | change)


def test_a_track_without_its_uncertainty_is_refused():
    with pytest.raises(InputError, match="no track_angle_error_deg"):
        track_channels(Geometry(), {k: v for k, v in TRACK.items() if k != "track_angle_error_deg"})
