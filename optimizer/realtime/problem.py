"""An estimate and a service as the kernels see them: channels of unit norm and a power budget of 1.

The beams are columns: first the covert streams, then the mask S with R0 = S·Sᴴ, then one receive beam
for each target. All that matters of them is what a few `probes` receive, and their Gram matrix.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Band, Complex, Estimate, Real, Service
from ...model.band import BandArrays, factored
from ...model.hermitian import power, scaled
from .compiled import kernel, step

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


class Demands(NamedTuple):
    """A service as the kernels see it. users: those who are served. sinrs: Γ for each of them."""

    users: NDArray[np.intp]
    sinrs: Real
    power_w: float
    user_noise_w: float
    warden_noise_w: float
    echo_noise_w: float
    max_excess_ratio: float
    tx_evm: float


def served_users(estimate: Estimate | Band, service: Service) -> NDArray[np.intp]:
    """The users who need a stream. With a `min_rate` of 0, silence is the most covert way to serve one."""
    return service.min_rates(estimate.users).nonzero()[0]


def mask_rank(estimate: Estimate | Band, tx_antennas: int) -> int:
    """One column for each target is enough, and the best R0 often has rank 1."""
    return min(estimate.wardens, tx_antennas)


def demands_of(service: Service, users: NDArray[np.intp], of_users: int) -> Demands:
    """Those of `users`, who are among this many."""
    noises_w = service.user_noise_w, service.warden_noise_w, service.echo_noise_w
    numbers = map(float, (service.max_power_w, *noises_w, service.max_excess_ratio, service.tx_evm))
    return Demands._make([np.array(users, np.intp), service.min_sinrs(of_users)[users], *numbers])


def make_problem(estimate: Estimate, service: Service, users: NDArray[np.intp], mask_rank: int) -> Problem:
    """The problem of serving `users` as a search sees it: one row, with probes at the outermost layer.

    It leaves the transmitter's distortion to the beams of the patterns that it finds.
    """
    left, right = (estimate.a[:, None],) * 2 if estimate.A is None else _strongest_terms(estimate.A)
    no_antennas = np.empty((0, 0), np.complex128)
    at_the_atoms = BandArrays.of(
        (
            no_antennas,
            no_antennas,
            estimate.h[None],
            estimate.a[None],
            left[None],
            right[None],
            estimate.alpha,
        ),
        (estimate.h_radius[None], estimate.a_radius[None], estimate.A_radius[None]),
        estimate.reciprocal,
    )
    problems = empty_problems(at_the_atoms, estimate.A is None, service, len(users), mask_rank)
    pose(at_the_atoms, demands_of(service, users, estimate.users), problems)
    return problems.row(0)


def empty_problems(
    band: BandArrays, point_targets: bool, service: Service, streams: int, mask_rank: int
) -> Problem:
    """Room for `pose`. The probes are the users, the wardens, the echoes' right factors and their left ones.

    The right factors of `point_targets` are the wardens' own probes.
    """
    rows, count, rank, inward = band.left.shape
    first_right = streams if point_targets else streams + count
    first_left = first_right + count * rank
    probes = np.zeros((rows, first_left + count * rank, max(inward, band.h.shape[2])), np.complex128)

    targets = np.zeros((rows, count), TARGET)
    targets["right"] = first_right + rank * np.arange(count)
    targets["left"] = first_left + rank * np.arange(count)

    # The bound on the DEP is never negative, so a covertness of 1 asks for nothing.
    limits = np.zeros((rows, streams + (count if streams and service.covertness < 1 else 0)), LIMIT)
    limits["first"] = np.minimum(np.arange(limits.shape[1]), streams)
    limits["last"] = limits["first"] + 1
    limits["last"][:, streams:] = streams + mask_rank
    return Problem(probes, limits, targets, streams, streams + mask_rank, rank, band.reciprocal)


@step
def _moderate(value: float) -> float:
    """Keeps the kernels' products and quotients within double precision."""
    return 1 / _EXTREME if value < 1 / _EXTREME else _EXTREME if value > _EXTREME else value


@step
def _set_probe(probe: Complex, channel: Complex, norm: float, conjugate: bool) -> float:
    """probe = channel/norm. A norm of 0 stands for the channel's own. Returns the one that was used."""
    if not norm:
        for i in range(len(channel)):
            norm += power(channel[i])
        norm = math.sqrt(norm) if norm else 1.0
    for i in range(len(channel)):
        probe[i] = scaled(1 / norm, channel[i].conjugate() if conjugate else channel[i])
    return norm


@step
def _distortion_gain(probe: Complex, radius: float, tx: Complex, evm: float) -> float:
    """A party receives EVM²·Σ|c_n|²·p_n of the distortion: at most EVM²·max|c_n|² times the power."""
    strongest = 0.0
    for n in range(tx.shape[1] if evm else 0):
        gain, length = 0j, 0.0
        for i in range(len(tx)):
            gain += probe[i] * tx[i, n]
            length += power(tx[i, n])
        strongest = max(strongest, math.sqrt(power(gain)) + radius * math.sqrt(length))
    return _moderate((evm * strongest) ** 2) if strongest else 0.0


@kernel
def pose(band: BandArrays, demands: Demands, problems: Problem) -> None:
    """Fill in the problem of each row."""
    streams = problems.streams
    for f in range(len(problems.probes)):
        probes = problems.probes[f]
        for i in range(streams + band.a.shape[1]):
            k = demands.users[i] if i < streams else i - streams
            norm = _set_probe(probes[i], band.h[f, k] if i < streams else band.a[f, k], 0.0, True)
            if i >= problems.limits.shape[1]:
                continue
            limit, per_power = problems.limits[f, i], 1 / (demands.power_w * norm * norm)
            limit.radius = _moderate((band.h_radius[f, k] if i < streams else band.a_radius[f, k]) / norm)
            distortion = _distortion_gain(probes[i], limit.radius, band.tx, demands.tx_evm)
            if i < streams:  # own stream ≥ Γ·(the rest + noise + the distortion of the whole budget)
                limit.ratio = _moderate(demands.sinrs[i])
                limit.other_noise = _moderate(demands.sinrs[i] * demands.user_noise_w * per_power)
                limit.other_noise += limit.ratio * distortion
            else:  # mask + noise ≥ (the streams + their distortion)/ϖ
                limit.ratio = 1 / max(demands.max_excess_ratio, 1 / _EXTREME)
                limit.own_noise = _moderate(demands.warden_noise_w * per_power)
                limit.distortion = distortion

        for q in range(band.a.shape[1]):
            target, right, left = problems.targets[f, q], 0.0, 0.0
            for s in range(problems.rank):  # an echo's weaker terms keep their size beside its first
                right = _set_probe(probes[target.right + s], band.right[f, q, s], right, True)
                left = _set_probe(probes[target.left + s], band.left[f, q, s], left, not band.reciprocal)
            strength = power(scaled(right * left, band.alpha[q])) * (demands.power_w / demands.echo_noise_w)
            target.strength = _moderate(strength) if band.alpha[q] != 0 else 0.0
            target.radius = _moderate(band.echo_radius[f, q] / (right * left))


@kernel
def enter_row(problems: Problem, row: int, sinrs: Real, problem: Problem) -> None:
    """Copy a row's problem, with other SINRs for its users if any are given. One of 0 is always met."""
    for i in range(len(problem.probes)):
        for m in range(problem.probes.shape[1]):
            problem.probes[i, m] = problems.probes[row, i, m]
    for q in range(len(problem.targets)):
        problem.targets[q] = problems.targets[row, q]
    for i in range(len(problem.limits)):
        problem.limits[i] = problems.limits[row, i]
    for k in range(len(sinrs)):
        limit = problem.limits[k]
        limit.other_noise *= _moderate(sinrs[k]) / limit.ratio
        limit.ratio = _moderate(sinrs[k])
        limit.own_noise = 0.0 if sinrs[k] else 1.0


def _strongest_terms(A: Complex) -> tuple[Complex, Complex]:
    """`left` and `right` of the few strongest terms, which are found within a random sample of A's range."""
    span = np.linalg.qr(A @ np.random.default_rng(0).standard_normal((A.shape[2], 2 * _SEARCH_RANK)))[0]
    left, right, _ = factored(span.conj().mT @ A, _SEARCH_THRESHOLD)
    return left[:, :_SEARCH_RANK] @ span.mT, right[:, :_SEARCH_RANK]
