"""An estimate and a service in the solver's units: channels of norm 1 and a power budget of 1.

The beams are the C columns of one matrix V (Nt + Nr, C): first the covert streams w_k, then a factor S of
the artificial noise R0 = S·Sᴴ, then a receive beam u_q for each target. Outside the stack they are X = [G
B]·V (M, C).
Every constraint and every SINR is a function of

    Z = H·X     (N, C)   the amplitude of each column on each of the N rows of H, the conjugated channels
    P = Xᴴ·X    (C, C)   the Gram matrix, which says how much a channel's error can add to Z
    p                    the power that is sent plus the power that is left unused

Noise enters as a multiple of p. So nothing depends on the scale of V, and the budget needs no constraint.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.hermitian import power, scaled
from ....model import Band, Complex, Estimate, Real, Service
from ....model.band import BandArrays, factored
from ..compiled import kernel, step

# A user's rate and a warden's DEP take one form. Constraint i holds if, for all errors ‖e‖ ≤ radius,
#
#     ‖z₊ + eᴴ·X₊‖² + own_noise·p  ≥  ratio·(‖z₋ + eᴴ·X₋‖² + distortion·p_streams) + other_noise·p
#
# where z is row i of Z, ₊ takes its own columns first … last − 1, and ₋ the other transmitted ones.
# A user owns its stream and has the ratio Γ. A warden owns the artificial noise and has the ratio 1/ϖ.
# Wardens who pool also hear the distortion of the other subbands' streams, which take the share `elsewhere`
# of p.
CONSTRAINT = np.dtype(
    [("first", np.intp), ("last", np.intp)]
    + [(name, np.float64) for name in ("ratio", "radius", "own_noise", "other_noise", "distortion")]
    + [("elsewhere", np.float64)]
)
# A target's round trip is A = Σ_s left_s·right_sᴴ, with an error of at most `radius` in Frobenius norm.
# `left` and `right` are the rows of H at which its factors begin. strength = |α|²·‖A‖₂²·P_max/σ².
TARGET = np.dtype([("left", np.intp), ("right", np.intp), ("strength", np.float64), ("radius", np.float64)])

# Each term of a round trip costs the search two rows of H, so it keeps only this many.
_SEARCH_RANK = 4
# A term with less than this share of the first one's amplitude does not steer the search.
_SEARCH_THRESHOLD = 0.03
# Data are clipped to this factor either side of 1, so that their products stay within double precision.
_EXTREME = 1e60


class DesignProblem(NamedTuple):
    """The data of one design problem. For a band, the three arrays have a leading axis of F subbands.

    channels: (N, M), H. Its rows are the served users, the wardens, and the round trips' factors.
    constraints: a `CONSTRAINT` for each served user, and then for each warden. targets: (Q,) of `TARGET`.
    streams: the number of covert columns. sent: the number of those and the artificial noise's together.
    rank: the number of terms in each round trip.
    reciprocal: a target is read through bᵀ, not bᴴ.
    pooled: the wardens' constraints give way to the joint one of pooling.py.
    """

    channels: Complex
    constraints: NDArray[Any]
    targets: NDArray[Any]
    streams: int
    sent: int
    rank: int
    reciprocal: bool
    pooled: bool

    def subband(self, index: int) -> "DesignProblem":
        """A view of one subband."""
        return DesignProblem(self.channels[index], self.constraints[index], self.targets[index], *self[3:])

    def copy(self) -> "DesignProblem":
        return DesignProblem(self.channels.copy(), self.constraints.copy(), self.targets.copy(), *self[3:])


class Demands(NamedTuple):
    """A `Service` in a form that kernels can read.

    users: the indices of those who are served. sinrs: Γ for each of them. max_excess_ratio: ϖ.
    """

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


def artificial_noise_rank(estimate: Estimate | Band, tx_antennas: int) -> int:
    """The number of columns of S. One for each target is enough, and wardens who pool need them all."""
    return min(estimate.wardens, tx_antennas)


def demands_of(service: Service, served: NDArray[np.intp], users: int) -> Demands:
    """For the `served` ones among this many users."""
    return Demands(
        users=np.array(served, np.intp),
        sinrs=service.min_sinrs(users)[served],
        power_w=float(service.max_power_w),
        user_noise_w=float(service.user_noise_w),
        warden_noise_w=float(service.warden_noise_w),
        echo_noise_w=float(service.echo_noise_w),
        max_excess_ratio=float(service.max_excess_ratio),
        tx_evm=float(service.tx_evm),
    )


def make_problem(
    estimate: Estimate, service: Service, users: NDArray[np.intp], artificial_noise_rank: int
) -> DesignProblem:
    """The problem of serving `users` as a search sees it: one subband, at the outermost layer.

    It leaves the transmitter's distortion to the beams of the patterns that it finds.
    """
    left, right = (estimate.a[:, None],) * 2 if estimate.A is None else _strongest_terms(estimate.A)
    no_antennas = np.empty((0, 0), np.complex128)
    channels = estimate.h[None], estimate.a[None], left[None], right[None]
    radii = estimate.h_radius[None], estimate.a_radius[None], estimate.A_radius[None]
    one_subband = BandArrays.of(
        (no_antennas, no_antennas, *channels, estimate.alpha), radii, estimate.reciprocal
    )
    problems = empty_problems(one_subband, estimate.A is None, service, len(users), artificial_noise_rank)
    pose(one_subband, demands_of(service, users, estimate.users), problems)
    return problems.subband(0)


def empty_problems(
    band: BandArrays, point_targets: bool, service: Service, streams: int, artificial_noise_rank: int
) -> DesignProblem:
    """The layout of a band's problems, whose numbers `pose` fills in."""
    subbands, wardens, rank, left_length = band.left.shape

    # The rows of H: users, wardens, right factors, left factors. A point target's right factor is its a.
    first_right = streams if point_targets else streams + wardens
    first_left = first_right + wardens * rank
    length = max(left_length, band.h.shape[2])
    channels = np.zeros((subbands, first_left + wardens * rank, length), np.complex128)

    targets = np.zeros((subbands, wardens), TARGET)
    targets["right"] = first_right + rank * np.arange(wardens)
    targets["left"] = first_left + rank * np.arange(wardens)

    # The bound on the DEP is never negative, so a covertness of 1 asks for nothing.
    watching = wardens if streams and service.covertness < 1 else 0
    constraints = np.zeros((subbands, streams + watching), CONSTRAINT)
    constraints["first"] = np.minimum(np.arange(streams + watching), streams)
    constraints["last"] = constraints["first"] + 1
    constraints["last"][:, streams:] = streams + artificial_noise_rank
    sent, pooled = streams + artificial_noise_rank, bool(service.wardens_pool) and watching > 1
    return DesignProblem(channels, constraints, targets, streams, sent, rank, band.reciprocal, pooled)


@step
def _clipped(value: float) -> float:
    return 1 / _EXTREME if value < 1 / _EXTREME else _EXTREME if value > _EXTREME else value


@step
def _set_channel(row: Complex, channel: Complex, norm: float, conjugate: bool) -> float:
    """row = channel/norm. A norm of 0 stands for the channel's own. Returns the one that was used."""
    if not norm:
        for i in range(len(channel)):
            norm += power(channel[i])
        norm = math.sqrt(norm) if norm else 1.0
    for i in range(len(channel)):
        row[i] = scaled(1 / norm, channel[i].conjugate() if conjugate else channel[i])
    return norm


@step
def _distortion_gain(row: Complex, radius: float, tx: Complex, evm: float) -> float:
    """The most distortion that a party can receive per unit of power: EVM²·max_n |c_n|².

    It receives EVM²·Σ |c_n|²·p_n, where p_n is antenna n's power and c_n the channel from that antenna.
    Within the ball, |c_n| ≤ |row·tx_n| + radius·‖tx_n‖.
    """
    strongest = 0.0
    for n in range(tx.shape[1] if evm else 0):
        gain = 0j
        squared_norm = 0.0
        for i in range(len(tx)):
            gain += row[i] * tx[i, n]
            squared_norm += power(tx[i, n])
        strongest = max(strongest, math.sqrt(power(gain)) + radius * math.sqrt(squared_norm))
    return _clipped((evm * strongest) ** 2) if strongest else 0.0


@kernel
def pose(band: BandArrays, demands: Demands, problems: DesignProblem) -> None:
    """Fill in the problem of each subband."""
    streams = problems.streams
    for f in range(len(problems.channels)):
        H = problems.channels[f]

        # The users and the wardens.
        for i in range(streams + band.a.shape[1]):
            is_user = i < streams
            k = demands.users[i] if is_user else i - streams
            norm = _set_channel(H[i], band.h[f, k] if is_user else band.a[f, k], 0.0, True)
            if i >= problems.constraints.shape[1]:
                continue
            constraint = problems.constraints[f, i]
            per_watt = 1 / (demands.power_w * norm * norm)
            constraint.radius = _clipped((band.h_radius[f, k] if is_user else band.a_radius[f, k]) / norm)
            distortion = _distortion_gain(H[i], constraint.radius, band.tx, demands.tx_evm)
            if is_user:  # own stream ≥ Γ·(the rest + noise + the distortion of the whole budget)
                constraint.ratio = _clipped(demands.sinrs[i])
                constraint.other_noise = _clipped(demands.sinrs[i] * demands.user_noise_w * per_watt)
                constraint.other_noise += constraint.ratio * distortion
            else:  # artificial noise + noise ≥ (the streams + their distortion)/ϖ
                constraint.ratio = 1 / max(demands.max_excess_ratio, 1 / _EXTREME)
                constraint.own_noise = _clipped(demands.warden_noise_w * per_watt)
                constraint.distortion = distortion

        # The round trips. All terms are divided by the first one's norms, so they keep their proportions.
        for q in range(band.a.shape[1]):
            target = problems.targets[f, q]
            right_norm = left_norm = 0.0
            for s in range(problems.rank):
                right_norm = _set_channel(H[target.right + s], band.right[f, q, s], right_norm, True)
                left_norm = _set_channel(
                    H[target.left + s], band.left[f, q, s], left_norm, not band.reciprocal
                )
            norm = right_norm * left_norm
            strength = power(scaled(norm, band.alpha[q])) * (demands.power_w / demands.echo_noise_w)
            target.strength = _clipped(strength) if band.alpha[q] != 0 else 0.0
            target.radius = _clipped(band.echo_radius[f, q] / norm)


@kernel
def enter_subband(problems: DesignProblem, subband: int, sinrs: Real, problem: DesignProblem) -> None:
    """Copy a subband of `problems` into `problem`, with other SINRs for its users if any are given."""
    for i in range(len(problem.channels)):
        for m in range(problem.channels.shape[1]):
            problem.channels[i, m] = problems.channels[subband, i, m]
    for q in range(len(problem.targets)):
        problem.targets[q] = problems.targets[subband, q]
    for i in range(len(problem.constraints)):
        problem.constraints[i] = problems.constraints[subband, i]
    idle = len(sinrs) > 0
    for k in range(len(sinrs)):
        idle &= sinrs[k] == 0
        constraint = problem.constraints[k]
        constraint.other_noise *= _clipped(sinrs[k]) / constraint.ratio
        constraint.ratio = _clipped(sinrs[k])
        constraint.own_noise = 0.0 if sinrs[k] else 1.0  # so that an SINR of 0 is met with no stream
    # A subband with no stream has no measure of the others', so it allows for the whole budget.
    for i in range(len(problem.constraints) if idle else 0):
        problem.constraints[i].elsewhere = 1.0


def _strongest_terms(A: Complex) -> tuple[Complex, Complex]:
    """`left` and `right` (Q, rank, M) of the strongest terms of A (Q, M, M), by a randomised SVD."""
    sketch = np.random.default_rng(0).standard_normal((A.shape[2], 2 * _SEARCH_RANK))
    span = np.linalg.qr(A @ sketch)[0]
    left, right, _ = factored(span.conj().mT @ A, _SEARCH_THRESHOLD)
    return left[:, :_SEARCH_RANK] @ span.mT, right[:, :_SEARCH_RANK]
