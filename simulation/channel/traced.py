"""Multipath scenes from a ray tracer's file. docs/demo.md gives its layout."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from ...drivers.array_files import WantedArrays, read_arrays
from ...drivers.radio.values import Fields
from ...model import Geometry, InputError
from ...protocol.text import naming
from .multipath import PathLink, make_multipath_world
from .world import World

_VERSION = 1
_NEEDED = ("start", "gain", "direction", "delay_s", "doppler_hz", "direct", "position_m")
_MAX_SAMPLES = 2**24
# Direction cosines may pass the unit circle by so much, as single precision rounds them.
_ROUNDING = 1e-4
# No link that a surface serves is this long (30 km), so the delays are in another unit.
_MAX_DELAY_S = 1e-4


def read_traced_worlds(path: Path, geometry: Geometry, users: int = 3) -> list[World]:
    """Every scene of the file, or an InputError that names the cause. Each begins with its users."""
    file = read_arrays(path, WantedArrays((*_NEEDED, "v"), ("gain",), _MAX_SAMPLES))
    fields = file.with_pairs_joined({"gain": 1})
    with naming(path):
        if "v" in fields and _finite(fields, "v").ravel().tolist() != [_VERSION]:
            raise InputError(f"v must be {_VERSION}, the only layout that this version reads")
        if missing := [name for name in _NEEDED if name not in fields]:
            raise InputError(f"a file of ray-traced scenes also needs {', '.join(missing)}")
        places = _finite(fields, "position_m")
        if places.ndim != 3 or not len(places) or places.shape[1] <= users:
            raise InputError(
                f"position_m has shape {places.shape}; expected (scenes, people, 3), "
                f"with {users} users and at least one warden"
            )
        scenes, people, _ = places.shape
        links = _links(fields, scenes * people)
    return [
        World(geometry, tuple(links[first : first + people]), users, draw=make_multipath_world)
        for first in range(0, len(links), people)
    ]


def _links(fields: Fields, count: int) -> list[PathLink]:
    gain = _finite(fields, "gain").ravel()
    paths = len(gain)
    direction = _real(fields, "direction", (paths, 2))
    delay_s = _real(fields, "delay_s", (paths,))
    doppler_hz = _real(fields, "doppler_hz", (paths,))
    direct = _real(fields, "direct", (paths,))
    start = _real(fields, "start", (count + 1,))
    if (start % 1).any() or start[0] != 0 or start[-1] != paths or (np.diff(start) < 1).any():
        raise InputError(f"start must rise in whole steps from 0 to {paths}, with a path for every link")
    if np.linalg.norm(direction, axis=1).max() > 1 + _ROUNDING:
        raise InputError("direction must hold the cosines ux and uz, with ux² + uz² ≤ 1, and not angles")
    if np.abs(delay_s).max() > _MAX_DELAY_S:
        raise InputError(f"delay_s reaches {np.abs(delay_s).max():.3g}; expected seconds")
    spans = [slice(first, last) for first, last in pairwise(start.astype(int))]
    return [
        PathLink(
            gain[span], direction[span], delay_s[span], doppler_hz[span], in_sight=bool(direct[span].any())
        )
        for span in spans
    ]


def _real(fields: Fields, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """MATLAB's vectors have two axes, so those of size 1 do not count."""
    values = _finite(fields, name).squeeze()
    if values.shape != shape or values.dtype.kind == "c":
        raise InputError(f"{name} has shape {values.shape}; expected real numbers of shape {shape}")
    return values


def _finite(fields: Fields, name: str) -> np.ndarray:
    values = np.asarray(fields[name])
    if values.dtype.kind not in "biufc" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite numbers")
    return values if values.dtype.kind in "fc" else values.astype(float)
