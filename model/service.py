"""What a plan has to deliver, and the beams that deliver it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError
from .arrays import Complex, Real, frozen
from .detection import max_excess_ratio


def watts(dbm: float) -> float:
    return math.pow(10, (dbm - 30) / 10)


@dataclass(frozen=True)
class Service:
    """The power budget, the noise levels and the promises to users and about wardens.

    min_rate: bit/s/Hz, one value or one per user.
    covertness: ε; each warden's DEP must stay at or above 1 − ε over `warden_samples` samples.
    """

    max_power_w: float = watts(30)
    user_noise_w: float = watts(-114)
    warden_noise_w: float = watts(-114)
    echo_noise_w: float = watts(-114)
    min_rate: float | tuple[float, ...] = 0.1
    covertness: float = 0.1
    warden_samples: int = 1000

    @cached_property
    def max_excess_ratio(self) -> float:
        """ϖ: the largest share by which covert streams may raise the power that a warden receives."""
        return max_excess_ratio(self.covertness, self.warden_samples)

    def min_rates(self, users: int) -> Real:
        if isinstance(self.min_rate, tuple) and len(self.min_rate) != users:
            raise InputError(f"min_rate lists {len(self.min_rate)} users, but the estimate has {users}")
        return np.full(users, self.min_rate, dtype=np.float64)

    def min_sinrs(self, users: int) -> Real:
        """Γ: the SINR that each user needs."""
        return np.expm1(self.min_rates(users) * math.log(2))


@dataclass(frozen=True, eq=False)
class Beams:
    """The radio sends Σ w_k·s_k + x0 with x0 ~ CN(0, R0), and reads target q as u_qᴴ·r.

    w: (K, Nt) in √W. R0: (Nt, Nt) in W. u: (Q, Nr), of any scale. All are kept as read-only copies.
    For measured channels each has a leading axis of rows, every row scaled as if it filled the band.
    """

    w: Complex
    R0: Complex
    u: Complex

    def __post_init__(self) -> None:
        for name in ("w", "R0", "u"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.complex128))

    def by_row(self) -> tuple[Complex, Complex, Complex]:
        """w, R0 and u with an axis of rows, even if there is only one."""
        return (self.w, self.R0, self.u) if self.w.ndim == 3 else (self.w[None], self.R0[None], self.u[None])

    def muted(self) -> "Beams":
        """The same mask with no covert streams. A warden would notice any change of R0's level."""
        return Beams(np.zeros_like(self.w), self.R0, self.u)


def mean_power_w(R0: Complex) -> float:
    """The trace of a covariance, or its mean over the rows."""
    return float(R0.trace(axis1=-2, axis2=-1).real.mean())
