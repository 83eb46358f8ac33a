"""Targets given as a radar tracker gives them: a direction and a range, each with an error bound."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Complex, Real
from ..model.limits import MAX_WARDENS
from ..model.scenes import PAPER_SITE
from ..model.stack.geometry import Geometry

_LIMITS = {
    "track_azimuth_deg": (-360.0, 360.0),
    "track_elevation_deg": (-90.0, 90.0),
    "track_range_m": (0.0, 1e7),
    "track_angle_error_deg": (0.0, 180.0),
    "track_range_error_m": (0.0, 1e7),
    "track_path_loss_exponent": (1.0, 6.0),
}
TRACK_FIELDS = tuple(_LIMITS)


def direction_cosines(azimuth_deg: Real, elevation_deg: Real) -> tuple[Real, Real]:
    """ux and uz. Azimuth turns from the stack's normal towards +x, elevation rises towards +z."""
    azimuth, elevation = np.radians(azimuth_deg), np.radians(elevation_deg)
    return np.sin(azimuth) * np.cos(elevation), np.sin(elevation)


def track_channels(
    geometry: Geometry, fields: Mapping[str, Any], multipath: float = 0.0
) -> tuple[Complex, Real] | None:
    """The rows of `a` and `a_radius` that a message's tracks stand for, or None if it has none.

    The rows are as the radio would have sent them in the geometry's convention. Up to a common
    phase, which no receiver notices, the ball holds the line-of-sight channel of every point within
    both error bounds, the curvature of its wave front included. It also holds reflections of up to
    `multipath` times the direct path's amplitude.
    """
    if not any(name in fields for name in TRACK_FIELDS):
        return None
    azimuth, elevation, range_m, angle_error, range_error_m, exponent = _columns(fields)
    atoms = geometry.atom_positions()
    offset_wl = np.linalg.norm(atoms, axis=1)
    nearest_wl = (range_m - range_error_m) / geometry.wavelength_m
    if (nearest_wl <= 2 * offset_wl.max() + 1).any():
        raise InputError(
            f"track {np.argmin(nearest_wl) + 1}: track_range_m less track_range_error_m reaches the stack"
        )
    gain, strongest = (
        geometry.wavelength_m / (4 * np.pi) * distance ** (-exponent / 2)
        for distance in (range_m, range_m - range_error_m)
    )
    # |g'·exp(jψ) − g|² ≤ (g' − g)² + g·g'·min(ψ², 4), and the phases ψ are linear in the direction.
    turn = 4 * np.pi * np.sin(np.radians(angle_error) / 2)
    phases = np.minimum(turn**2 * (atoms**2).sum(axis=0).max(), 4 * len(atoms))
    plane_wave = np.sqrt(len(atoms) * (strongest - gain) ** 2 + gain * strongest * phases)

    closest_wl = nearest_wl[:, None] - offset_wl
    curvature = np.pi * offset_wl**2 / closest_wl
    taper = (nearest_wl[:, None] / closest_wl) ** (exponent[:, None] / 2) - 1
    near_field = strongest * np.linalg.norm(np.minimum(curvature, 2) + taper, axis=1)

    a = gain[:, None] * geometry.steering(*direction_cosines(azimuth, elevation))
    reflections = multipath * strongest * np.sqrt(len(atoms))
    return a.conj() if geometry.convention == "physical" else a, plane_wave + near_field + reflections


def _columns(fields: Mapping[str, Any]) -> list[Real]:
    given = {"track_path_loss_exponent": PAPER_SITE.path_loss_exponent, **fields}
    columns = [_column(name, given) for name in TRACK_FIELDS]
    count = len(columns[0])
    if count > MAX_WARDENS:
        raise InputError(f"there are {count} tracks, over the limit of {MAX_WARDENS}")
    for index, (name, column) in enumerate(zip(TRACK_FIELDS, columns, strict=True)):
        shared = index >= 3 and len(column) == 1  # the bounds and the exponent may hold for all tracks
        if len(column) != count and not shared:
            raise InputError(f"{name} has {len(column)} values, but track_azimuth_deg has {count}")
    return [np.broadcast_to(column, count) for column in columns]


def _column(name: str, fields: Mapping[str, Any]) -> Real:
    if name not in fields:
        raise InputError(f"the estimate has tracks, but no {name}")
    low, high = _LIMITS[name]
    problem = InputError(f"{name} must be real numbers from {low:g} to {high:g}")
    try:
        column = np.asarray(fields[name]).ravel()
    except ValueError as error:
        raise problem from error
    if column.dtype.kind not in "iuf" or not ((column >= low) & (column <= high)).all():
        raise problem
    return column.astype(np.float64)
