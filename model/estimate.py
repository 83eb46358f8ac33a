"""Channel estimates with the balls that hold the true channels."""

import warnings
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Complex, Real, frozen
from .band import Band, factored
from .limits import MAX_AMPLITUDE, MAX_USERS, MAX_WARDENS, MIN_AMPLITUDE
from .sealed import Sealed
from .stack.cascade import Pattern
from .stack.geometry import Convention

_ONES = frozen(np.ones(MAX_WARDENS), np.complex128)
# Terms of an echo that are this much weaker than its first are rounding, and count as part of its error.
_NEGLIGIBLE_TERM = 1e-9
_PAPERS_STACK = (
    'the estimate has convention="physical", but the geometry has the paper\'s waves, exp(+jkr); '
    'the certificate is false on real hardware unless the geometry has convention="physical" too'
)


@dataclass(frozen=True, eq=False)
class Estimate(Sealed):
    """K users and Q targets, each target also a warden. `make_estimate` checks and builds one.

    h, a: (K, M) and (Q, M). User k receives h_kᴴ·G·x and warden q receives a_qᴴ·G·x.
    A: (Q, M, M) round-trip channels, or None for point targets, whose A = a·aᴴ is never formed.
    alpha: (Q,) scattering coefficients. Target q is read as α_q·bᴴ·A_q·G·x: see `Pattern.mirrored` for b.
    h_radius, a_radius, A_radius: absolute bounds on the errors' norms (Frobenius for A).
    reciprocal: `A` came from real hardware, whose echo is α·bᵀ·A·G·x. Point targets need no such case.
    given_as: the convention in which h and a were given, if anyone has said so.

    The arrays are kept as read-only copies. `dataclasses.replace` makes an estimate with other ones.
    """

    h: Complex
    a: Complex
    A: Complex | None
    alpha: Complex
    h_radius: Real
    a_radius: Real
    A_radius: Real
    reciprocal: bool = False
    given_as: Convention | None = None

    @property
    def users(self) -> int:
        return len(self.h)

    @property
    def wardens(self) -> int:
        return len(self.a)

    @property
    def row_axis(self) -> tuple[int, ...]:
        """The leading axes of the beams for these channels: none."""
        return ()

    def check_convention(self, stack_convention: Convention | None) -> None:
        """Nothing in the numbers shows the wrong sign of propagation, and the certificate would be false."""
        if stack_convention == "physical" and self.given_as is None:
            raise InputError(
                'the geometry has convention="physical", so make_estimate must be told how h and a are '
                'meant: convention="physical" if a row c is as measured, with y = cᵀ·G·x, or '
                'convention="paper" if it has been conjugated, with y = hᴴ·G·x'
            )
        if stack_convention == "paper" and self.given_as == "physical":
            warnings.warn(_PAPERS_STACK, stacklevel=2)

    def through(self, pattern: Pattern) -> Band:
        """The one subband of effective channels that the model predicts under a pattern."""
        return _through(self, pattern)

    def of_targets(self) -> "Estimate":
        """The same with no users."""
        return replace(self, h=self.h[:0], h_radius=self.h_radius[:0])

    def echo_channels(self, b: Complex) -> Complex:
        """(Q, N, M): v such that target j, seen through row n of b (N, M), is read as α_j·v[j, n]ᴴ·G·x."""
        if self.A is None:
            return (self.a.conj() @ b.T)[:, :, None] * self.a[:, None, :]
        return ((b if self.reciprocal else b.conj()) @ self.A).conj()

    def widened(self, drift: float = 0.0, error_tx: float = 0.0, error_rx: float = 0.0) -> "Estimate":
        """The estimate with radii that also cover the channels' movement and an inexact stack.

        drift: how far a channel may move, relative to its norm, while the estimate is acted on.
        error_tx, error_rx: the stack's ρ. They act on the moved channel, so they come second.
        """
        if not (drift or error_tx or error_rx):
            return self

        def grown(radius: Real, norm: Real, moved: float, error: float) -> Real:
            """r' + error·(norm + r'), with r' = radius + moved·norm."""
            wider = (1 + error) * radius + (moved + error + moved * error) * norm
            wider.flags.writeable = False
            return wider

        a_norm = _norms(self.a)
        A_norm = a_norm * a_norm if self.A is None else _norms(self.A)
        return Estimate(
            self.h,
            self.a,
            self.A,
            self.alpha,
            grown(self.h_radius, _norms(self.h), drift, error_tx),
            grown(self.a_radius, a_norm, drift, error_tx),
            grown(self.A_radius, A_norm, 2 * drift, error_tx + error_rx + error_tx * error_rx),
            self.reciprocal,
            self.given_as,
        )


@lru_cache(maxsize=2)  # the solver and the certificate ask in turn
def _through(estimate: Estimate, pattern: Pattern) -> Band:
    """Only the part of a channel, or of its error, within the span of G matters, and likewise for B."""
    atoms = len(pattern.G)
    if estimate.h.shape[1] != atoms:
        raise InputError(f"the estimate has {estimate.h.shape[1]} atoms in a row, but a layer has {atoms}")
    estimate.check_convention(pattern.convention)
    project, rx_basis = pattern.basis.conj(), pattern.rx_basis
    if estimate.A is None:
        left, right, echo_radius = (estimate.a @ rx_basis.conj())[:, None], None, estimate.A_radius
    else:
        inward = rx_basis.T if estimate.reciprocal else rx_basis.conj().T
        left, right, rest = factored(inward @ (estimate.A @ pattern.basis), _NEGLIGIBLE_TERM)
        right, echo_radius = right[None], estimate.A_radius + rest
    # Mirroring u conjugates b = rx·u, which turns a reading through bᴴ into one through bᵀ, and back.
    return Band(
        tx=pattern.triangle,
        rx=pattern.mirrored(pattern.rx_triangle),
        h=(estimate.h @ project)[None],
        a=(estimate.a @ project)[None],
        left=left[None],
        right=right,
        alpha=estimate.alpha,
        h_radius=estimate.h_radius[None],
        a_radius=estimate.a_radius[None],
        echo_radius=echo_radius[None],
        pattern=pattern,
        reciprocal=estimate.reciprocal != (pattern.convention == "physical"),
    )


def make_estimate(
    h: ArrayLike,
    a: ArrayLike,
    *,
    A: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    h_radius: ArrayLike | None = None,
    a_radius: ArrayLike | None = None,
    A_radius: ArrayLike | None = None,
    csi_error: float = 1e-3,
    convention: Convention | None = None,
) -> Estimate:
    """Check a radio's arrays and fill in what it left out, or raise an InputError.

    `csi_error` is the radius, relative to the norm, where none is given. In the physical convention
    the rows of h and a are channels c with y = cᵀ·G·x, and a point target's A is c·cᵀ. With no
    `convention` they are as in the paper, and a physical geometry refuses the estimate.
    """
    users, targets = _rows("h", h, MAX_USERS, "users"), _rows("a", a, MAX_WARDENS, "targets")
    count, atoms = targets.shape
    if users.shape[1] != atoms:
        raise InputError(f"h has {users.shape[1]} atoms in a row, but a has {atoms}")
    echoes = None if A is None else checked_shape("A", A, (count, atoms, atoms), MAX_AMPLITUDE**2)
    a_norm = _norms(targets)
    a_ball = checked_radii("a_radius", a_radius, csi_error * a_norm)
    # An all-zero row is how a failed measurement looks, and it would lift that warden's constraint.
    if min((a_norm + a_ball).tolist(), default=1.0) < MIN_AMPLITUDE:
        raise InputError(f"a is zero for warden {np.argmin(a_norm + a_ball) + 1}, with no radius around it")
    A_default = 2 * a_ball * a_norm + a_ball**2 if echoes is None else csi_error * _norms(echoes)
    physical = convention == "physical"
    return Estimate(
        h=frozen(users.conj(), np.complex128) if physical else users,
        a=frozen(targets.conj(), np.complex128) if physical else targets,
        A=echoes,
        alpha=_ONES[:count] if alpha is None else checked_shape("alpha", alpha, (count,)),
        h_radius=checked_radii("h_radius", h_radius, csi_error * _norms(users)),
        a_radius=a_ball,
        A_radius=checked_radii("A_radius", A_radius, A_default, MAX_AMPLITUDE**2),
        reciprocal=physical and echoes is not None,
        given_as=convention,
    )


def _norms(array: Complex) -> Real:
    """Of each row, or of each matrix."""
    energy = np.vecdot(array, array).real
    return np.sqrt(energy if energy.ndim == 1 else energy.sum(axis=1))


def checked_numbers(name: str, values: ArrayLike, limit: float = MAX_AMPLITUDE) -> Complex:
    """A read-only complex array with no size over the limit, or an InputError that names the field."""
    try:
        array = frozen(values, np.complex128)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not an array of numbers") from error
    # The sum of squares is the quicker test, and nearly always settles it.
    if not np.vdot(array, array).real <= limit**2 and not np.abs(array).max(initial=0) <= limit:
        problem = f"values above {limit:g}" if np.isfinite(array).all() else "non-finite values"
        raise InputError(f"{name} has {problem}")
    return array


def _rows(name: str, values: ArrayLike, limit: int, noun: str) -> Complex:
    array = checked_numbers(name, values)
    if array.ndim != 2:
        raise InputError(f"{name} has shape {array.shape}, expected ({noun}, atoms)")
    if len(array) > limit:
        raise InputError(f"{name} has {len(array)} {noun}, over the limit of {limit}")
    return array


def checked_shape(
    name: str, values: ArrayLike, shape: tuple[int, ...], limit: float = MAX_AMPLITUDE
) -> Complex:
    """As `checked_numbers`, in exactly this shape."""
    array = checked_numbers(name, values, limit)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, expected {shape}")
    return array


def checked_radii(name: str, values: ArrayLike | None, default: Real, limit: float = MAX_AMPLITUDE) -> Real:
    """Real and not negative, in the shape of the `default`, which takes the place of None."""
    if values is None:
        return frozen(default, np.float64)
    if (  # the usual case, which needs no conversion to be checked
        isinstance(values, np.ndarray)
        and (values.dtype.kind, values.shape) == ("f", default.shape)
        and all(0 <= radius <= limit for radius in values.tolist())
    ):
        return frozen(values, np.float64)
    array = checked_shape(name, values, default.shape, limit)
    if any(radius.imag or radius.real < 0 for radius in array.tolist()):
        raise InputError(f"{name} must be real and not negative")
    return frozen(array.real, np.float64)
