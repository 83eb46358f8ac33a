"""Between the named fields of a measurement, be it a message or a file, and the model's `Measured`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...csi.measured import Measured, make_measured
from ...csi.tracks import TRACK_FIELDS, track_channels
from ...kernels.arrays import frozen
from ...model import Estimate, InputError, make_estimate
from ...model.limits import MAX_AMPLITUDE, MAX_SUBBANDS, MAX_USERS, MAX_WARDENS, MIN_AMPLITUDE
from .fields import EstimateFormat, gains, long_axes, vector
from .values import whole_number

CHANNEL_FIELDS = ("users", "echoes", "wardens")
_NOISE_OF = {"users": "user_noise", "echoes": "echo_noise", "wardens": "warden_noise"}
_PARTY_OF = {"users": "user", "echoes": "target", "wardens": "warden"}
_MAX_SIZE = 2**20
_SIZES = ("rows", "tx_antennas", "rx_antennas")
MEASUREMENT_FIELDS = ("pattern_id", *CHANNEL_FIELDS, *_NOISE_OF.values(), *_SIZES, *TRACK_FIELDS)
_USUAL = ("users", "user_noise", "echoes", "echo_noise")
_UNUSUAL = frozenset(("wardens", *TRACK_FIELDS))

# Channels as (F, parties, *antennas), and their noise figures.
_Parties = tuple[NDArray[Any], NDArray[Any]]


def measured_from_fields(fields: Mapping[str, Any], format: EstimateFormat, flat: bool = False) -> Measured:
    """Build a measurement, or raise an InputError that names the field and the cause.

    The parties are counted by their noise figures. Axes of size 1 may be added or left out. With `flat`,
    arrays carry no shape, and the field `rows` says how to cut them.
    """
    return (None if flat else _as_it_came(fields, format)) or _converted(fields, format, flat)


def _as_it_came(fields: Mapping[str, Any], format: EstimateFormat) -> Measured | None:
    """The usual measurement, of users and echoes that need no conversion and are plainly valid; or None.

    It saves the control loop most of the time that `_converted` takes to come to the same.
    """
    arrays: list[Any] = [fields.get(name) for name in _USUAL]
    users, user_noise, echoes, echo_noise = arrays
    if not fields.keys().isdisjoint(_UNUSUAL) or {type(array) for array in arrays} != {np.ndarray}:
        return None
    rx, tx = format.geometry.rx_antennas, format.geometry.tx_antennas
    rows, count, targets = users.shape[:1], user_noise.size, echo_noise.size
    layout = [(array.dtype.kind, array.shape) for array in arrays]
    if layout != [
        ("c", (*rows, count, tx)),
        ("f", (count,)),
        ("c", (*rows, targets, rx, tx)),
        ("f", (targets,)),
    ]:
        return None
    sizes = {"rows": len(users), "tx_antennas": tx, "rx_antennas": rx}
    if any(type(given := fields.get(name, size)) is not int or given != size for name, size in sizes.items()):
        return None
    users, echoes = frozen(users, np.complex128), frozen(echoes, np.complex128)
    sound = (
        0 < len(users) <= MAX_SUBBANDS
        and 0 < count <= MAX_USERS
        and 0 < targets <= MAX_WARDENS
        and all(0 <= noise <= MAX_AMPLITUDE for noise in user_noise.tolist() + echo_noise.tolist())
        and complex(np.vdot(users, users)).real + complex(np.vdot(echoes, echoes)).real <= MAX_AMPLITUDE**2
        and min(map(abs, echoes[len(users) // 3, :, 0, 0].tolist())) >= MIN_AMPLITUDE
    )
    return (
        Measured.of(users, frozen(user_noise, np.float64), echoes, frozen(echo_noise, np.float64))
        if sound
        else None
    )


@np.errstate(all="ignore")  # wild values are refused by name, with no warning from numpy before that
def _converted(fields: Mapping[str, Any], format: EstimateFormat, flat: bool) -> Measured:
    geometry = format.geometry
    tracks = _tracks(fields, format)
    if tracks is None and fields.get("echoes") is None and fields.get("wardens") is None:
        raise InputError(
            "echoes is missing, and there are no wardens or tracks; with no target, send it empty"
        )
    for name in ("tx_antennas", "rx_antennas"):
        if fields.get(name) is not None and (given := _size(fields, name)) != getattr(geometry, name):
            raise InputError(
                f"{name} is {given}, but the config has [radio] {name} = {getattr(geometry, name)}"
            )
    if flat and fields.get("rows") is None:
        raise InputError("rows is missing: the arrays of the GNU Radio format are flat, so it must be given")
    rows = None if fields.get("rows") is None else _size(fields, "rows")

    out = (geometry.tx_antennas,)
    back = (geometry.rx_antennas, geometry.tx_antennas)
    arrays = {}
    noises = {}
    for name, antennas in (("users", out), ("echoes", back), ("wardens", out)):
        if name == "users" or fields.get(name) is not None:
            array, noises[name] = _channels(fields, name, antennas, rows, flat)
            arrays[name] = _nan_subbands_as_zeros(name, array)
            rows = len(arrays[name]) if arrays[name].size else rows

    def of_parties(name: str, antennas: tuple[int, ...]) -> _Parties:
        if name in arrays and arrays[name].size:
            return arrays[name], noises[name]
        return np.zeros((1 if rows is None else rows, 0, *antennas)), np.zeros(0)

    references = of_parties("wardens", out) if "wardens" in arrays and arrays["wardens"].size else ()
    return make_measured(*of_parties("users", out), *of_parties("echoes", back), tracks, *references)


def _size(fields: Mapping[str, Any], name: str) -> int:
    size = whole_number(fields, name)
    if not 1 <= size <= _MAX_SIZE:
        raise InputError(f"{name} is {size}, expected a count")
    return size


def _channels(
    fields: Mapping[str, Any], name: str, antennas: tuple[int, ...], rows: int | None, flat: bool
) -> _Parties:
    array = gains(fields, name)
    noise_name = _NOISE_OF[name]
    if not array.size:
        return array, np.zeros(0)
    if flat and array.dtype.kind != "c":  # interleaved I and Q would pass for twice as many subbands
        raise InputError(f"{name} is a real vector, expected complex samples")
    if fields.get(noise_name) is None:
        raise InputError(f"{noise_name} is missing: give the variance of one entry, for each party")
    noise = vector(fields, noise_name)
    per_subband = (noise.size, *antennas)
    if array.shape[2:] == antennas and array.shape[1] != noise.size:
        raise InputError(f"{name} has {array.shape[1]} parties, but {noise_name} has {noise.size} values")

    count = array.size // max(math.prod(per_subband), 1) if rows is None else rows
    shape = (count, *per_subband)
    if array.shape == shape:
        return array, noise
    as_given = long_axes(array) == tuple(size for size in shape if size != 1)
    if array.size == math.prod(shape) and (as_given or (flat and array.ndim == 1)):
        return array.reshape(shape), noise
    sizes = ", ".join(map(str, ("rows" if rows is None else rows, *per_subband)))
    meaning = "rows, targets, rx_antennas, tx_antennas" if len(antennas) > 1 else "rows, parties, tx_antennas"
    raise InputError(
        f"{name} has shape {array.shape}, expected ({sizes}): that is ({meaning}), with as many parties "
        f"as {noise_name} has values"
    )


def _nan_subbands_as_zeros(name: str, array: NDArray[Any]) -> NDArray[Any]:
    """Other stacks mark an unmeasured subband with NaN, as we do with zeros. array: (F, parties, …)."""
    if np.isfinite(np.vdot(array, array)):  # the quicker test, which nearly always settles it
        return array
    antennas = tuple(range(2, array.ndim))
    not_measured = np.isnan(array).all(axis=antennas, keepdims=True)
    array = np.where(not_measured, 0, array)
    if len(broken := np.argwhere(~np.isfinite(array).all(axis=antennas))):
        subband, party = broken[0] + 1
        raise InputError(
            f"{name} has non-finite values in subband {subband} of {_PARTY_OF[name]} {party}, "
            "counting from 1; to mark a party's subband as not measured, "
            "make all of its entries NaN, or all zero"
        )
    return array


def _tracks(fields: Mapping[str, Any], format: EstimateFormat) -> Estimate | None:
    if fields.keys().isdisjoint(TRACK_FIELDS):
        return None
    given = {name: vector(fields, name) for name in TRACK_FIELDS if fields.get(name) is not None}
    tracked = track_channels(format.geometry, given, format.track_multipath)
    if tracked is None or not len(tracked[0]):
        return None
    a, radii = tracked
    return make_estimate(a[:0], a, a_radius=radii, convention=format.geometry.convention)
