"""An estimate and a service as the kernels see them: channels of unit norm and a power budget of 1.

The beams are columns: first the covert streams, then the mask S with R0 = S·Sᴴ, then one receive beam
for each target. All that matters of them is what a few `probes` receive, and their Gram matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Band, Complex, Estimate, Real, Service
from ...model.band import factored

# All over the ball around its probe, the columns first to last − 1 and `own_noise` must outweigh
# `ratio` times the other transmitted columns and `other_noise`. The covert streams' power at the antennas,
# times `distortion`, counts among those other columns. Limit i has probe i.
LIMIT = np.dtype(
    [("first", np.intp), ("last", np.intp)]
    + [(name, np.float64) for name in ("ratio", "radius", "own_noise", "other_noise", "distortion")]
)
# A = Σ left·rightᴴ over `rank` probes from each of these two on. `strength` is relative to the noise.
TARGET = np.dtype([("left", np.intp), ("right", np.intp), ("strength", np.float64), ("radius", np.float64)])

# A search is steered by at most this many terms of an echo, and by none this much weaker than the first.
_SEARCH_RANK = 4
_SEARCH_THRESHOLD = 0.03
_EXTREME = 1e60


class Problem(NamedTuple):
    """probes: (·, M) conjugated channels. limits: the served users, then the wardens.
    streams, sent: the number of covert columns, and of those and the mask's together.
    For a band, the three arrays have a leading axis of rows.
    """

    probes: Complex
    limits: NDArray[Any]
    targets: NDArray[Any]
    streams: int
    sent: int
    rank: int
    reciprocal: bool

    def row(self, index: int) -> "Problem":
        return Problem(self.probes[index], self.limits[index], self.targets[index], *self[3:])


def served_users(estimate: Estimate | Band, service: Service) -> NDArray[np.intp]:
    """The users who need a stream. With a `min_rate` of 0, silence is the most covert way to serve one."""
    return service.min_rates(estimate.users).nonzero()[0]


def mask_rank(estimate: Estimate | Band, tx_antennas: int) -> int:
    """One column for each target is enough, and the best R0 often has rank 1."""
    return min(estimate.wardens, tx_antennas)


def make_problem(estimate: Estimate, service: Service, users: NDArray[np.intp], mask_rank: int) -> Problem:
    """The problem of serving `users` as a search sees it: one row, with probes at the outermost layer."""
    left, right = (estimate.a[:, None], None) if estimate.A is None else _strongest_terms(estimate.A)
    at_the_atoms = _Channels(
        h=estimate.h[None],
        a=estimate.a[None],
        left=left[None],
        right=None if right is None else right[None],
        alpha=estimate.alpha,
        h_radius=estimate.h_radius[None],
        a_radius=estimate.a_radius[None],
        echo_radius=estimate.A_radius[None],
        reciprocal=estimate.reciprocal,
    )
    return make_problems(at_the_atoms, service, users, mask_rank).row(0)


class _Channels(NamedTuple):
    """What a problem needs of a `Band`."""

    h: Complex
    a: Complex
    left: Complex
    right: Complex | None
    alpha: Complex
    h_radius: Real
    a_radius: Real
    echo_radius: Real
    reciprocal: bool


def make_problems(
    band: Band | _Channels, service: Service, users: NDArray[np.intp], mask_rank: int
) -> Problem:
    """The problem of serving `users` at their `min_rate`, in each row."""
    (rows, count, rank, inward), streams, outward = band.left.shape, len(users), band.h.shape[2]
    parties, terms = streams + count, count * rank

    # The probes: users, wardens, the echoes' right factors unless those are the wardens, their left ones.
    first_right = streams if band.right is None else parties
    first_left = first_right + terms
    probes = np.zeros((rows, first_left + terms, max(inward, outward)), np.complex128)
    probes[:, :streams, :outward] = band.h[:, users]
    probes[:, streams:parties, :outward] = band.a
    if band.right is not None:
        probes[:, parties:first_left, :outward] = band.right.reshape(rows, terms, outward)
    left = band.left.conj() if band.reciprocal else band.left
    probes[:, first_left:, :inward] = left.reshape(rows, terms, inward)
    norms = np.sqrt(np.vecdot(probes, probes).real)
    norms[norms == 0] = 1.0
    if rank > 1:  # an echo's weaker terms keep their size beside its first
        norms[:, first_right:] = norms[:, first_right::rank].repeat(rank, axis=1)

    targets = np.empty((rows, count), TARGET)
    targets["right"] = range(first_right, first_left, rank)
    targets["left"] = range(first_left, first_left + terms, rank)
    size = norms[:, first_right:first_left:rank] * norms[:, first_left::rank]
    with np.errstate(over="ignore"):
        strength = np.abs(band.alpha * size) ** 2 * (service.max_power_w / service.echo_noise_w)
    targets["strength"] = _moderate(strength) * (band.alpha != 0)
    targets["radius"] = _moderate(band.echo_radius / size)

    limits = _limits(band, service, users, streams + mask_rank, norms[:, :parties])
    if service.tx_evm and isinstance(band, Band):  # a search leaves it to the beams of its patterns
        _allow_for_distortion(limits, probes / norms[:, :, None], band.tx, service.tx_evm, streams)
    probes = probes.conj() / norms[:, :, None]
    return Problem(probes, limits, targets, streams, streams + mask_rank, rank, band.reciprocal)


def _limits(
    band: Band | _Channels, service: Service, users: NDArray[np.intp], sent: int, norms: Real
) -> NDArray[Any]:
    streams = len(users)
    # The bound on the DEP is never negative, so a covertness of 1 asks for nothing.
    count = norms.shape[1] if streams and service.covertness < 1 else streams
    limits, norms = np.zeros((len(norms), count), LIMIT), norms[:, :count]
    of_users, of_wardens = limits[:, :streams], limits[:, streams:]
    radii = np.concatenate([band.h_radius[:, users], band.a_radius], axis=1)[:, :count]
    limits["radius"] = _moderate(radii / norms)
    per_power = 1 / (service.max_power_w * norms**2)

    # A user: own stream ≥ Γ·(the rest + noise).
    sinrs = service.min_sinrs(band.h.shape[1])[users]
    of_users["first"], of_users["last"] = range(streams), range(1, streams + 1)
    of_users["ratio"] = _moderate(sinrs)
    of_users["other_noise"] = _moderate(sinrs * service.user_noise_w * per_power[:, :streams])

    # A warden: mask + noise ≥ the streams/ϖ.
    of_wardens["first"], of_wardens["last"] = streams, sent
    of_wardens["ratio"] = 1 / max(service.max_excess_ratio, 1 / _EXTREME)
    of_wardens["own_noise"] = _moderate(service.warden_noise_w * per_power[:, streams:])
    return limits


def _allow_for_distortion(
    limits: NDArray[Any], channels: Complex, tx: Complex, evm: float, streams: int
) -> None:
    """A party receives EVM²·Σ|c_n|²·p_n of it, which is at most EVM²·max|c_n|² times the power.

    For a user that power is the whole budget, and for a warden that of the covert streams.
    """
    gains = np.abs(channels[:, : limits.shape[1], : len(tx)].conj() @ tx)
    gains += limits["radius"][:, :, None] * np.linalg.norm(tx, axis=0)
    per_power = _moderate((evm * gains.max(axis=2)) ** 2)
    limits["other_noise"][:, :streams] += limits["ratio"][:, :streams] * per_power[:, :streams]
    limits["distortion"][:, streams:] = per_power[:, streams:]


def ask_for(of_users: NDArray[Any], sinrs: Real) -> None:
    """Change the SINRs that these users' limits ask for. One of 0 is met whatever is sent."""
    factors = _moderate(sinrs) / of_users["ratio"]
    of_users["ratio"] *= factors
    of_users["other_noise"] *= factors
    of_users["own_noise"] = sinrs == 0


def _moderate(values: Real) -> Real:
    """Keeps the kernels' products and quotients within double precision."""
    return np.minimum(np.maximum(values, 1 / _EXTREME), _EXTREME)


def _strongest_terms(A: Complex) -> tuple[Complex, Complex]:
    """`left` and `right` of the few strongest terms, which are found within a random sample of A's range."""
    span = np.linalg.qr(A @ np.random.default_rng(0).standard_normal((A.shape[2], 2 * _SEARCH_RANK)))[0]
    left, right, _ = factored(span.conj().mT @ A, _SEARCH_THRESHOLD)
    return left[:, :_SEARCH_RANK] @ span.mT, right[:, :_SEARCH_RANK]
