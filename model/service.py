"""What a plan has to deliver, and the beams that deliver it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Complex, Real, frozen
from .certificate.detection import max_excess_ratio
from .sealed import Sealed

SchemeName = Literal["additive", "embedded"]
ADDITIVE: SchemeName = "additive"
EMBEDDED: SchemeName = "embedded"


def watts(dbm: float) -> float:
    """10^((dBm − 30)/10)."""
    return math.pow(10, (dbm - 30) / 10)


class Levels(NamedTuple):
    """What the certificate's kernels need of a `Service`."""

    user_noise_w: float
    warden_noise_w: float
    echo_noise_w: float
    tx_evm: float
    warden_samples: float


@dataclass(frozen=True)
class Service:
    """The power budget, the noise levels and the promises to users and about wardens.

    min_rate: bit/s/Hz, one value or one per user.
    covertness: ε; each warden's DEP must stay at or above 1 − ε over `warden_samples` samples.
    tx_evm: the most that each antenna's distortion may be, as an amplitude relative to its signal.
    max_antenna_power_w: for each antenna by itself, as a mean over the band.
    scheme: "additive" streams go on top of the radar's signal, as in the paper. "embedded" ones replace a
        part of it, so that on and off have the same covariance.
    search_share: for embedded streams, the share of the power that is sent in all directions.
    wardens_pool: for additive streams, the DEP is also promised against all wardens sharing their samples.
    """

    max_power_w: float = watts(30)
    user_noise_w: float = watts(-114)
    warden_noise_w: float = watts(-114)
    echo_noise_w: float = watts(-114)
    min_rate: float | tuple[float, ...] = 0.1
    covertness: float = 0.1
    warden_samples: int = 1000
    tx_evm: float = 0.0
    max_antenna_power_w: float = math.inf
    scheme: SchemeName = ADDITIVE
    search_share: float = 0.1
    wardens_pool: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.min_rate, float | int | tuple):  # a list or an array could change later
            rates = np.asarray(self.min_rate, np.float64)
            object.__setattr__(self, "min_rate", tuple(rates.tolist()) if rates.size != 1 else rates.item())
        if self.scheme not in get_args(SchemeName):
            raise InputError(f'scheme is {self.scheme!r}, expected "{ADDITIVE}" or "{EMBEDDED}"')
        if not 0 <= self.search_share <= 1:
            raise InputError(f"search_share is {self.search_share:g}, expected a share from 0 to 1")

    @property
    def embedded(self) -> bool:
        return self.scheme == EMBEDDED

    def require_additive(self, who: str) -> None:
        if self.embedded:
            raise InputError(f'{who} designs only additive streams; `solve` takes scheme = "{EMBEDDED}" too')

    @cached_property
    def max_excess_ratio(self) -> float:
        """ϖ: the largest share by which covert streams may raise the power that a warden receives."""
        return max_excess_ratio(self.covertness, self.warden_samples)

    @cached_property
    def levels(self) -> Levels:
        noises_w = self.user_noise_w, self.warden_noise_w, self.echo_noise_w
        return Levels._make(map(float, (*noises_w, self.tx_evm, self.warden_samples)))

    def share_allowed(self, antenna_powers_w: Real) -> float:
        """The share of these powers that keeps within both limits; at most 1."""
        of_total = float(antenna_powers_w.sum()) / self.max_power_w
        of_strongest = float(antenna_powers_w.max()) / self.max_antenna_power_w
        return 1 / max(of_total, of_strongest, 1.0)

    def needed_rates(self, users: int) -> tuple[float, ...]:
        """Each user's `min_rate`."""
        if not isinstance(self.min_rate, tuple):
            return (self.min_rate,) * users
        if self.embedded and not users:  # the radar alone
            return ()
        if len(self.min_rate) != users:
            raise InputError(f"min_rate lists {len(self.min_rate)} users, but the estimate has {users}")
        return self.min_rate

    def min_rates(self, users: int) -> Real:
        return np.array(self.needed_rates(users), np.float64)

    def min_sinrs(self, users: int) -> Real:
        """Γ: the SINR that each user needs."""
        return np.expm1(self.min_rates(users) * math.log(2))


@dataclass(frozen=True, eq=False)
class Beams(Sealed):
    """The radio sends Σ w_k·s_k + x0 with x0 ~ CN(0, R0), and reads target q as u_qᴴ·r.

    w: (K, Nt) in √W. R0: (Nt, Nt) in W. u: (Q, Nr), of any scale. All are kept as read-only copies.
    R: only for embedded streams, the covariance that is sent with streams off. It is shaped like R0.
    For measured channels each has a leading axis of subbands, every subband scaled as if it filled the band.
    """

    w: Complex
    R0: Complex
    u: Complex
    R: Complex | None = None

    def __post_init__(self) -> None:
        for name in ("w", "R0", "u") if self.R is None else ("w", "R0", "u", "R"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.complex128))

    @staticmethod
    def of(row_axis: tuple[int, ...], *by_subband: Complex) -> "Beams":
        """From w, R0, u and any R, each with an axis of subbands. The caller gives them up, uncopied."""
        beams = object.__new__(Beams)
        for name, array in zip(("w", "R0", "u", "R"), by_subband, strict=False):
            array.setflags(write=False)
            vars(beams)[name] = array if row_axis else array[0]
        return beams

    def by_row(self) -> tuple[Complex, Complex, Complex]:
        """w, R0 and u with an axis of subbands, even if there is only one."""
        return (self.w, self.R0, self.u) if self.w.ndim == 3 else (self.w[None], self.R0[None], self.u[None])

    def antenna_powers_w(self) -> tuple[Real, Real]:
        """(Nt,) each: what the streams and what R0 put on each antenna, as means over the subbands."""
        w, R0, _ = self.by_row()
        return (np.abs(w) ** 2).sum(axis=1).mean(axis=0), R0.diagonal(axis1=1, axis2=2).real.mean(axis=0)

    def within(self, service: Service) -> "Beams":
        """These beams, all scaled down alike if an antenna would exceed its limit."""
        if service.max_antenna_power_w == math.inf:
            return self
        return self.scaled(service.share_allowed(np.add(*self.antenna_powers_w())))

    def scaled(self, share: float) -> "Beams":
        """These beams at this share of their power."""
        R = None if self.R is None else self.R * share
        return Beams(self.w * math.sqrt(share), self.R0 * share, self.u, R)

    @property
    def when_off(self) -> Complex:
        """The covariance that is sent with no streams."""
        return self.R0 if self.R is None else self.R

    def muted(self) -> "Beams":
        """No covert streams. `when_off` goes on unscaled, since a warden would notice any step in it."""
        return Beams(np.zeros_like(self.w), self.when_off, self.u, self.R)


def mean_power_w(R0: Complex) -> float:
    """The trace of a covariance, or its mean over the subbands."""
    return float(R0.trace(axis1=-2, axis2=-1).real.mean())
