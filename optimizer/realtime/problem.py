"""An estimate and a service as the kernels see them: channels of unit norm and a power budget of 1.

The beams are columns: first the covert streams, then the mask S with R0 = S·Sᴴ, then one receive beam
for each target. All that matters of them is what a few `probes` receive, and their Gram matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Estimate, Service

# All over the ball around its probe, the columns first to last − 1 and `own_noise` must outweigh
# `ratio` times the other transmitted columns and `other_noise`. Limit i has probe i.
LIMIT = np.dtype(
    [("first", np.intp), ("last", np.intp)]
    + [(name, np.float64) for name in ("ratio", "radius", "own_noise", "other_noise")]
)
# A = Σ left·rightᴴ over `rank` probes from each of these two on. `strength` is relative to the noise.
TARGET = np.dtype([("left", np.intp), ("right", np.intp), ("strength", np.float64), ("radius", np.float64)])

_SEARCH_RANK = 4
_EXTREME = 1e60


class Problem(NamedTuple):
    """probes: (·, M) conjugated channels. limits: the served users, then the wardens.
    streams, sent: the number of covert columns, and of those and the mask's together.
    """

    probes: Complex
    limits: NDArray[Any]
    targets: NDArray[Any]
    streams: int
    sent: int
    rank: int
    reciprocal: bool


class Echoes(NamedTuple):
    """A_q = Σ_s left[q, s]·right[q, s]ᴴ, strongest term first; under `reciprocal`, conj(left)."""

    left: Complex
    right: Complex


def served_users(estimate: Estimate, service: Service) -> NDArray[np.intp]:
    """The users who need a stream. With a `min_rate` of 0, silence is the most covert way to serve one."""
    return service.min_rates(estimate.users).nonzero()[0]


def mask_rank(estimate: Estimate, tx_antennas: int) -> int:
    """One column for each target is enough, and the best R0 often has rank 1."""
    return min(estimate.wardens, tx_antennas)


def make_problem(
    estimate: Estimate,
    service: Service,
    users: NDArray[np.intp],
    mask_rank: int,
    bases: tuple[Complex, Complex] | None,
) -> Problem:
    """The problem of serving `users`, in the coordinates of orthonormal `bases` of G and B if given."""
    streams, count = len(users), estimate.wardens
    sent = streams + mask_rank
    outward = np.concatenate([estimate.h[users], estimate.a]).conj()
    if bases is not None:
        outward = outward @ bases[0]
    if estimate.A is None:
        inward = outward[streams:] if bases is None else estimate.a.conj() @ bases[1]
        rows, rank = np.concatenate([outward, inward]), 1
    else:
        left, right = _factors(estimate.A, estimate.reciprocal, bases)
        rank = left.shape[1]
        rows = np.concatenate([outward, *right.conj(), *left.conj()])
    norms = np.sqrt((rows.real**2 + rows.imag**2).sum(axis=1))
    norms[norms == 0] = 1.0

    limits = _limits(estimate, service, users, sent, norms.tolist())
    targets = []
    for q, (alpha, radius) in enumerate(
        zip(estimate.alpha.tolist(), estimate.A_radius.tolist(), strict=True)
    ):
        first = len(rows) - (count - q) * rank
        second = first - count * rank
        norms[first : first + rank], norms[second : second + rank] = norms[first], norms[second]
        size = float(norms[first] * norms[second])
        strength = _moderate(abs(alpha * size) ** 2 * service.max_power_w / service.echo_noise_w)
        targets.append((first, second, strength if alpha else 0.0, _moderate(radius / size)))
    rows /= norms[:, None]
    return Problem(rows, limits, np.array(targets, TARGET), streams, sent, rank, estimate.reciprocal)


def _limits(
    estimate: Estimate, service: Service, users: NDArray[np.intp], sent: int, norms: list[float]
) -> NDArray[Any]:
    limits, streams = [], len(users)
    sinrs = service.min_sinrs(estimate.users)[users].tolist()
    for k, (sinr, radius) in enumerate(zip(sinrs, estimate.h_radius[users].tolist(), strict=True)):
        noise = service.user_noise_w / service.max_power_w / norms[k] ** 2
        limits.append((k, k + 1, _moderate(sinr), _moderate(radius / norms[k]), 0.0, _moderate(sinr * noise)))
    # The bound on the DEP is never negative, so a covertness of 1 asks for nothing.
    if streams and service.covertness < 1:
        ratio = 1 / max(service.max_excess_ratio, 1 / _EXTREME)
        for radius, norm in zip(estimate.a_radius.tolist(), norms[streams:], strict=False):
            noise = service.warden_noise_w / service.max_power_w / norm**2
            limits.append((streams, sent, ratio, _moderate(radius / norm), _moderate(noise), 0.0))
    return np.array(limits, LIMIT)


def _moderate(value: float) -> float:
    """Keeps the kernels' products and quotients within double precision."""
    return min(max(value, 1 / _EXTREME), _EXTREME)


def _factors(A: Complex, reciprocal: bool, bases: tuple[Complex, Complex] | None) -> Echoes:
    """Exact within the bases. Without any, the few strongest terms are enough to steer a search."""
    if bases is not None:
        rx_basis = bases[1].conj() if reciprocal else bases[1]
        left, values, right = np.linalg.svd(rx_basis.conj().T @ (A @ bases[0]))
    else:
        span = A @ np.random.default_rng(0).standard_normal((A.shape[2], 2 * _SEARCH_RANK))
        span = np.linalg.qr(span)[0]
        left, values, right = np.linalg.svd(span.conj().mT @ A, full_matrices=False)
        left, values = span @ left, values[:, :_SEARCH_RANK]
    rank = int((values > (1e-6 if bases else 0.03) * values[:, :1]).sum(axis=1).max(initial=1))
    weights = np.sqrt(values[:, :rank, None]).astype(np.complex128)
    left = left.mT[:, :rank] * weights
    return Echoes(left.conj() if reciprocal else left, right[:, :rank].conj() * weights)
