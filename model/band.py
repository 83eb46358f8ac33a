"""Effective channels: what leads from the antennas to each party under one pattern, subband by subband.

The certificate and the beams' solver know nothing else. A radio measures such channels, and a per-atom
estimate becomes one subband of them when it is seen through the model of the stack.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..kernels.arrays import Complex, Real, frozen
from .sealed import Sealed
from .stack.cascade import Pattern

_COMPLEX = np.dtype(np.complex128)
_REAL = np.dtype(np.float64)
_PER_SUBBAND = ("h", "a", "left", "right", "h_radius", "a_radius", "echo_radius")


class BandArrays(NamedTuple):
    """A band's channels in the one layout for which the kernels are compiled. `right` is always there."""

    tx: Complex
    rx: Complex
    h: Complex
    a: Complex
    left: Complex
    right: Complex
    alpha: Complex
    h_radius: Real
    a_radius: Real
    echo_radius: Real
    reciprocal: bool

    @staticmethod
    def of(channels: Iterable[Complex], radii: Iterable[Real], reciprocal: bool) -> "BandArrays":
        """Copies, since a read-only array would be a type of its own."""
        arrays: list[Any] = [np.array(each, _COMPLEX, order="C") for each in channels]
        arrays += [np.array(each, _REAL, order="C") for each in radii]
        return BandArrays._make([*arrays, bool(reciprocal)])


@dataclass(frozen=True, eq=False)
class Band(Sealed):
    """The channels of K users and Q targets in F equal subbands, each with a ball around it.

    tx, rx: (n, Nt) and (m, Nr). With y = tx·x and b = rx·u the balls are round: these are identities
        for measured channels, and the triangular factors of G and B for a per-atom estimate.
    h, a: (F, K, n) and (F, Q, n). User k receives h_kᴴ·y, and warden q receives a_qᴴ·y.
    left, right: (F, Q, S, m) and (F, Q, S, n). Target q is read as α_q·bᴴ·E·y with E = Σ_s left·rightᴴ.
        `right` is None where it equals `a`.
    alpha: (Q,), and 0 for a warden that has no echo.
    h_radius, a_radius, echo_radius: (F, K), (F, Q), (F, Q), bounds on the errors' norms (Frobenius for E).
    pattern: the only pattern for which all this holds.
    reciprocal: targets are read through bᵀ, not bᴴ.

    The arrays are kept as read-only copies. `dataclasses.replace` makes a band with other ones.
    """

    tx: Complex
    rx: Complex
    h: Complex
    a: Complex
    left: Complex
    right: Complex | None
    alpha: Complex
    h_radius: Real
    a_radius: Real
    echo_radius: Real
    pattern: Pattern
    reciprocal: bool = False

    def __post_init__(self) -> None:
        channels = self.tx, self.rx, self.h, self.a, self.left, self.outward, self.alpha
        radii = self.h_radius, self.a_radius, self.echo_radius
        fields = vars(self)
        fields["_kept"] = BandArrays.of(channels, radii, self.reciprocal)
        for name in BandArrays._fields[:-1]:
            if fields[name] is not None:
                del fields[name]

    @staticmethod
    def of(arrays: BandArrays, pattern: Pattern, point_targets: bool = True) -> "Band":
        """`point_targets` have `a` as their `right`. Nothing is copied, so the caller gives the arrays up."""
        band = object.__new__(Band)
        vars(band).update(pattern=pattern, reciprocal=arrays.reciprocal, arrays=arrays, _kept=arrays)
        if point_targets:
            vars(band)["right"] = None
        return band

    def _view(self, name: str) -> Any:
        """A field as a read-only view of what the kernels read, so that the two can never differ.

        It is made when it is first asked for, since the control loop asks for few.
        """
        if name not in BandArrays._fields:
            raise AttributeError(f"'Band' object has no attribute {name!r}")
        view = vars(self)[name] = getattr(vars(self)["_kept"], name).view()
        view.setflags(write=False)
        return view

    if not TYPE_CHECKING:  # or any misspelt name would pass
        __getattr__ = _view

    @property
    def rows(self) -> int:
        return len(vars(self)["_kept"].h)

    @property
    def users(self) -> int:
        return vars(self)["_kept"].h.shape[1]

    @property
    def wardens(self) -> int:
        return vars(self)["_kept"].a.shape[1]

    @property
    def row_axis(self) -> tuple[int, ...]:
        """The leading axes of the beams for these channels."""
        return (self.rows,)

    @cached_property
    def rows_in_use(self) -> NDArray[np.bool_]:
        """(F,). A subband in which all users and all echoes are zero, such as a guard band, is not in use.

        If that holds for every subband, nobody is known yet, and the radar must search in all of them.
        """
        heard = self.h.any(axis=(1, 2)) | self.left.any(axis=(1, 2, 3))
        return frozen(heard if heard.any() else ~heard, bool)

    @property
    def power_shares(self) -> Real:
        """(F,), with a mean of 1: the subbands in use share the power evenly, and the others get none."""
        return self.rows_in_use * (self.rows / np.count_nonzero(self.rows_in_use))

    @property
    def outward(self) -> Complex:
        """(F, Q, S, n): `right`, wherever it is kept."""
        return self.a[:, :, None] if self.right is None else self.right

    @cached_property
    def arrays(self) -> BandArrays:
        """The kernels check no index, so shapes that do not fit each other raise an InputError here."""
        tx, rx, h, a, left, right, alpha, *radii, _ = kept = vars(self)["_kept"]
        users, wardens, n = h.shape[:2], (len(h), a.shape[1]), len(tx)
        terms = wardens + left.shape[2:3]
        fitting = (
            (h.shape, a.shape, alpha.shape) == ((*users, n), (*wardens, n), wardens[1:])
            and (left.shape, right.shape) == ((*terms, len(rx)), (*terms, n))
            and (radii[0].shape, radii[1].shape, radii[2].shape) == (users, wardens, wardens)
        )
        if not (fitting and len(h)):
            raise InputError("the shapes of the channels and of their radii do not fit each other")
        return kept

    def through(self, pattern: Pattern) -> "Band":
        """These very channels. They say nothing about any other pattern."""
        if pattern is not self.pattern:
            raise InputError("the channels were measured under another pattern")
        return self

    def of_targets(self) -> "Band":
        """The same with no users."""
        return replace(self, h=self.h[:, :0], h_radius=self.h_radius[:, :0])

    def of_rows(self, subbands: NDArray[np.intp]) -> "Band":
        arrays = {name: getattr(self, name) for name in _PER_SUBBAND}
        return replace(self, **{name: array[subbands] for name, array in arrays.items() if array is not None})


class Factors(NamedTuple):
    """E ≈ Σ_s left[..., s, :]·right[..., s, :]ᴴ, strongest term first. `rest` is the norm of what is left."""

    left: Complex
    right: Complex
    rest: Real


def factored(echoes: Complex, threshold: float) -> Factors:
    """The terms of (..., m, n) that any matrix has above `threshold` times its strongest one."""
    left, values, right = np.linalg.svd(echoes, full_matrices=False)
    rank = int((values > threshold * values[..., :1]).sum(axis=-1).max(initial=1))
    weights = np.sqrt(values[..., :rank, None]).astype(np.complex128)
    rest = np.linalg.norm(values[..., rank:], axis=-1)
    return Factors(left.mT[..., :rank, :] * weights, right[..., :rank, :].conj() * weights, rest)


def spread_subbands(subbands: int, count: int) -> NDArray[np.intp]:
    """The middle subbands of at most `count` equal parts of the band."""
    count = min(subbands, count)
    return (2 * np.arange(count) + 1) * subbands // (2 * count)
