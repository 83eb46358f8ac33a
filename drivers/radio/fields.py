"""Between the named fields of a message or file and the model's estimates and plans."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...csi.tracks import TRACK_FIELDS, track_channels
from ...model import Estimate, Geometry, InputError, Plan, make_estimate
from ...model.limits import MAX_SUBBANDS
from ...protocol.quoting import shown
from .values import Fields, Unreadable

_VECTORS = ("alpha", "h_radius", "a_radius", "A_radius")
ESTIMATE_FIELDS = ("h", "a", "A", *_VECTORS, *TRACK_FIELDS)
# A plan has each of these only if it is promised.
PROMISED_BOUNDS = ("dep_pooled", "dep_any_receiver")
CERTIFICATE_FIELDS = ("sensing_sinr_db", "rate", "dep", "dep_exact", "dep_margin")
_TARGETS_WITH_ROOM = 8

Kind = Literal["per-atom", "measured"]


@dataclass(frozen=True)
class EstimateFormat:
    """What the config says about estimates.

    csi_error: the relative radius where none is given.
    track_multipath: a tracked warden's reflections, as an amplitude relative to its direct path.
    """

    geometry: Geometry
    csi_error: float = 1e-3
    kind: Kind = "per-atom"
    track_multipath: float = 0.0

    @property
    def largest_array(self) -> int:
        """The samples that a message has room for by default: an `A`, or the widest band."""
        geometry = self.geometry
        if self.kind == "measured":
            return _TARGETS_WITH_ROOM * MAX_SUBBANDS * (geometry.rx_antennas + 2) * geometry.tx_antennas
        return _TARGETS_WITH_ROOM * geometry.atom_count**2


@np.errstate(all="ignore")  # wild values are refused by name, with no warning from numpy before that
def estimate_from_fields(fields: Mapping[str, Any], format: EstimateFormat, flat: bool = False) -> Estimate:
    """Build an estimate, or raise an InputError that names the field and the cause.

    Axes of size 1 may be added or left out. With `flat`, arrays carry no shape and are cut into rows.
    """
    geometry = format.geometry
    h = _channels(fields, "h", geometry, flat)
    vectors = {name: vector(fields, name) for name in _VECTORS if fields.get(name) is not None}
    tracks = {name: vector(fields, name) for name in TRACK_FIELDS if fields.get(name) is not None}
    if tracks and fields.get("a") is None:
        a = np.zeros((0, geometry.atom_count))
    else:
        a = _channels(fields, "a", geometry, flat)
    if tracked := track_channels(geometry, tracks, format.track_multipath):
        radii = _row_radii(a, vectors.get("a_radius"), format.csi_error)
        a = np.vstack([a, tracked[0]])
        vectors["a_radius"] = np.concatenate([radii, tracked[1]])
    A = _echoes(fields, len(a), geometry.atom_count, flat)
    return make_estimate(h, a, A=A, **vectors, csi_error=format.csi_error, convention=geometry.convention)


def plan_fields(plan: Plan) -> Fields:
    """What a radio needs of a plan. Beams that failed the certificate never leave: they become a hold."""
    if not plan.covert and not plan.hold_reason:
        plan = plan.held(plan.reason)
    beams = plan.beams
    fields = {
        "covert": plan.covert,
        "reason": plan.reason,
        "scheme": plan.service.scheme,
        "w": beams.w,
        "R0": beams.R0,
        "u": beams.u,
        "certificate": {name: getattr(plan.certificate, name).tolist() for name in CERTIFICATE_FIELDS},
    }
    if not plan.certificate.exact:
        fields["bounded"] = True
    if beams.R is not None:
        fields["R"] = beams.R
    for name in PROMISED_BOUNDS:
        if (dep := getattr(plan.certificate, name)) is not None:
            fields["certificate"][name] = dep
    if plan.pattern.states is not None:
        fields["states"] = plan.pattern.states
    return fields


def numbers(fields: Mapping[str, Any], name: str) -> NDArray[Any]:
    """A field as an array of numbers, or an InputError."""
    value = fields.get(name)
    if value is None:
        raise InputError(f"{name} is missing")
    if isinstance(value, Unreadable):
        raise InputError(f"{name} {value.problem}")
    if not isinstance(value, np.ndarray) and not _only_numbers(value):
        raise InputError(f"{name} is {shown(value)}, expected an array of numbers")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} holds values of type {array.dtype.name}, expected numbers")
    return array if array is value or array.dtype.kind == "c" else array.astype(np.float64)


def gains(fields: Mapping[str, Any], name: str) -> NDArray[Any]:
    """A field of channels as an array of numbers, or an InputError."""
    array = numbers(fields, name)
    if array.size and array.dtype.kind in "iu":
        raise InputError(f"{name} holds integers: scale raw I/Q samples to complex amplitude gains")
    return array


def _only_numbers(value: Any) -> bool:
    """Checked before numpy sees a list: it would pad every entry to the longest text among them."""
    if isinstance(value, list | tuple):
        return all(map(_only_numbers, value))
    return isinstance(value, int | float | complex | np.number | np.ndarray) and not isinstance(value, bool)


def long_axes(array: NDArray[Any]) -> tuple[int, ...]:
    """The shape without its axes of size 1."""
    return tuple(size for size in array.shape if size != 1)


def _channels(fields: Mapping[str, Any], name: str, geometry: Geometry, flat: bool) -> NDArray[Any]:
    array = gains(fields, name)
    atoms = geometry.atom_count
    if array.size == 0:
        return np.zeros((0, atoms))
    axes = long_axes(array)
    if flat and array.ndim == 1:
        if array.dtype.kind != "c":  # interleaved I and Q would pass for twice as many rows
            raise InputError(f"{name} is a real vector, expected complex samples")
        if array.size % atoms:
            raise InputError(f"{name} has {array.size} samples, expected a multiple of {atoms} atoms")
    elif not ((len(axes) <= 2 and axes[-1:] == (atoms,)) or (atoms == 1 and len(axes) <= 1)):
        rows = "users" if name == "h" else "targets"
        cause = _cause(array, geometry)
        raise InputError(f"{name} has shape {array.shape}, expected ({rows}, {atoms}): {cause}")
    return array.reshape(-1, atoms)


def _cause(array: NDArray[Any], geometry: Geometry) -> str:
    axes = long_axes(array)
    (along_x, along_z) = geometry.atoms
    if array.dtype.kind != "c" and axes[-2:] in ((geometry.atom_count, 2), (2 * geometry.atom_count,)):
        return "it looks transposed, or like pairs of I and Q, which must be sent as complex numbers"
    if len(axes) == 2 and axes[0] == geometry.atom_count:
        return "it looks transposed; give one row for each"
    if axes[-2:] in ((along_z, along_x), (along_x, along_z)):
        return "it looks like a grid of atoms; flatten each grid with x running fastest"
    return f"the config has [surface] atoms = [{along_x}, {along_z}]"


def vector(fields: Mapping[str, Any], name: str) -> NDArray[Any]:
    """A field of numbers, flattened if it has at most one long axis."""
    array = numbers(fields, name)
    if array.ndim == 1:
        return array
    return array.reshape(-1) if array.size == 0 or len(long_axes(array)) <= 1 else array


def _row_radii(a: NDArray[Any], given: NDArray[Any] | None, csi_error: float) -> NDArray[Any]:
    """The radii of the rows of `a`, to which those of the tracks are appended."""
    if given is None:
        return csi_error * np.linalg.norm(a.astype(np.complex128), axis=1)
    if given.shape != (len(a),):
        raise InputError(f"a_radius has shape {given.shape}, expected ({len(a)},): tracks bring their own")
    return given


def _echoes(fields: Mapping[str, Any], targets: int, atoms: int, flat: bool) -> NDArray[Any] | None:
    if fields.get("A") is None:
        return None
    array = gains(fields, "A")
    shape = (targets, atoms, atoms)
    if array.size == 0:  # how MATLAB says "none"
        return None
    axes = long_axes(array)
    if axes == tuple(size for size in shape if size != 1) or (flat and axes == (targets * atoms**2,)):
        return array.reshape(shape)
    cause = ": the targets must be its first axis" if axes == (atoms, atoms, targets) else ""
    raise InputError(f"A has shape {array.shape}, expected {shape}{cause}")
