"""Covert beams for a fixed pattern, or a proof that there are none.

The relaxed transmit problem is made homogeneous by a factor τ on noise and power budget alike, and the
least margin of the users and wardens is maximised over Σ tr X + τ = 1. That SDP always has an optimum.
If it is negative, the multipliers are checked here as a proof, so that nothing rests on the solver.
"""

from dataclasses import replace

import numpy as np

from ...model import Complex, Estimate, Pattern, Plan, Real, Service, make_estimate
from .conic import LmiPoint, coordinates, hermitian, positive_part
from .lmis import TransmitProgram, recover_beams, service_constraints
from .receive import receive_step
from .start import binding, matched_plan
from .transmit import transmit_step
from .verdict import Feasibility

# Far above the rounding errors of the check, relative to the terms that it sums.
_PROOF_MARGIN = 1e-10
_CLEAR_MARGIN = 1e-4  # a smaller one may be the solver's inaccuracy
_RANK_PENALTIES = (0.0, 0.1, 1.0, 10.0)


def find_beams(estimate: Estimate, pattern: Pattern, service: Service) -> Feasibility:
    """Beams that are found are also optimised for sensing."""
    plan = matched_plan(estimate, pattern, service)
    if plan.covert:  # nobody is promised a rate
        return _found(transmit_step(plan))
    program = _margin_program(estimate, pattern, service)
    point = _solve(program, np.zeros(program.length))
    if point is None:
        return Feasibility("unknown", None, "the solver failed on the transmit SDP")
    suspects = _suspects(point, binding(estimate, service))
    if point.x[program.margin_column] < _CLEAR_MARGIN:
        conflict = _conflict(estimate, pattern, service, suspects)
        if conflict or proves_infeasible(program, point):
            names = _named(conflict or suspects, estimate.users)
            return Feasibility("none", None, f"no covert beams exist for this pattern: {names} in the way")
    plan = transmit_step(plan)
    if not plan.covert:  # too little room for the sensing SDP and its slack
        plan = transmit_step(_rank_one(program, point, plan))
    if plan.covert:
        return _found(plan)
    names = _named(suspects, estimate.users)
    detail = f"the transmit SDP neither found covert beams nor ruled them out: {names} in the way"
    return Feasibility("unknown", None, detail)


def _found(plan: Plan) -> Feasibility:
    return Feasibility("found", receive_step(plan), "the transmit SDP found covert beams for this pattern")


def _margin_program(estimate: Estimate, pattern: Pattern, service: Service) -> TransmitProgram:
    """Scaled so that the channels, their errors in the null space and the noise are all of order one."""
    channels = np.vstack([estimate.h, estimate.a]).conj() @ pattern.G
    radii = np.concatenate([estimate.h_radius, estimate.a_radius])
    ratios = np.append(service.min_sinrs(estimate.users), [service.max_excess_ratio] * estimate.wardens)
    noise_w = np.repeat([service.user_noise_w, service.warden_noise_w], [estimate.users, estimate.wardens])
    floor_w = noise_w * np.maximum(ratios, 1)
    gains = channels.conj()[:, :, None] * channels[:, None, :]
    gains += np.multiply.outer(radii**2, pattern.G.conj().T @ pattern.G)
    strengths = gains.trace(axis1=1, axis2=2).real + floor_w / service.max_power_w
    unit_w = (floor_w / strengths)[: estimate.users].max()
    eigenvalues, axes = np.linalg.eigh(np.tensordot(1 / strengths, gains, 1))
    frame = axes / np.sqrt(np.maximum(eigenvalues, 1e-14) + unit_w / service.max_power_w)
    received_w = unit_w * (frame.conj().T @ gains @ frame).trace(axis1=1, axis2=2).real + floor_w
    scales = received_w * np.clip(ratios, 1e-3, 1)
    constraints = service_constraints(estimate, pattern, service, 0.0, scales, has_margin=True)
    sizes = np.full(estimate.users + 1, unit_w)
    return TransmitProgram(constraints, pattern, service.max_power_w, frame, sizes)


def _solve(program: TransmitProgram, penalty: Real) -> LmiPoint | None:
    traces = program.on_matrices(
        np.tile(np.eye(len(program.frame), dtype=complex), (len(program.sizes), 1, 1))
    )
    return program.solve(penalty, traces + program.column(program.noise_column))


def proves_infeasible(program: TransmitProgram, point: LmiPoint) -> bool:
    """Whether the multipliers sum the constraints to one that no covariances can meet.

    Any plan that keeps its promises gives X ⪰ 0, τ > 0 and, by the S-lemma, μ ≥ 0 that satisfy every
    LMI with no margin. The sum of the constraints under admissible multipliers is then not negative,
    which is impossible if its factors on X and τ are all negative and those on μ are not positive.
    """
    terms = [max(point.row_multipliers[0], 0.0) * program.rows[0][None]]
    for pencil, balance, multiplier in zip(
        program.pencils, program.balances, point.lmi_multipliers, strict=True
    ):
        terms.append(coordinates(_admissible(multiplier, balance))[:, None] * pencil)
    total, magnitude = np.vstack(terms).sum(axis=0), np.abs(np.vstack(terms)).sum()
    on_covariances = hermitian(total[: program.noise_column].reshape(len(program.sizes), -1))
    factors = np.append(np.linalg.eigvalsh(on_covariances), total[program.noise_column])
    return bool(
        (factors < -_PROOF_MARGIN * magnitude).all() and (total[program.margin_column + 1 :] <= 0).all()
    )


def _admissible(multiplier: Complex, balance: float) -> Complex:
    """Positive semidefinite, with its leading block shrunk until the factor on μ is not positive."""
    multiplier = positive_part(multiplier)
    spread, allowed = multiplier[:-1, :-1].trace().real, balance * multiplier[-1, -1].real * (1 - 1e-9)
    shrink = np.ones(len(multiplier))
    if spread > allowed:
        shrink[:-1] = np.sqrt(allowed / spread)
    return multiplier * np.outer(shrink, shrink)


def _rank_one(program: TransmitProgram, point: LmiPoint | None, plan: Plan) -> Plan:
    """Recover vectors from the margin SDP, under a growing rank penalty while the certificate refuses."""
    for penalty in _RANK_PENALTIES:
        if point is not None and penalty:
            streams = hermitian(point.x[: program.noise_column].reshape(len(program.sizes), -1))[:-1]
            off_axis = np.linalg.eigh(streams)[1][:, :, :-1]
            point = _solve(program, penalty * program.on_matrices(off_axis @ off_axis.conj().swapaxes(1, 2)))
        if point is None or point.x[program.margin_column] < 0:
            break
        candidate = recover_beams(program.covariances(point), plan)
        if candidate.covert:
            return candidate
    return plan


def _conflict(estimate: Estimate, pattern: Pattern, service: Service, suspects: list[int]) -> list[int]:
    """The first few of `suspects` whose promises provably cannot be kept together, or nobody.

    Leaving the others out only relaxes the problem. It also sharpens the proof, because directions that
    only they receive are then scaled as the null space that they are.
    """
    for count in range(1, len(suspects) + 1):
        members = sorted(suspects[:count])
        users = [i for i in members if i < estimate.users]
        wardens = [i - estimate.users for i in members if i >= estimate.users]
        if not users:
            continue
        h, a = estimate.h[users], estimate.a[wardens]
        few = make_estimate(
            h, a, h_radius=estimate.h_radius[users], a_radius=estimate.a_radius[wardens], convention="paper"
        )
        rates = tuple(service.min_rates(estimate.users)[users])
        program = _margin_program(few, pattern, replace(service, min_rate=rates))
        point = _solve(program, np.zeros(program.length))
        if point is not None and proves_infeasible(program, point):
            return members
    return []


def _suspects(point: LmiPoint, members: list[int]) -> list[int]:
    """Those `members` whose constraints carry weight in the dual, heaviest first."""
    weights = np.array([multiplier[-1, -1].real for multiplier in point.lmi_multipliers])
    return [members[i] for i in np.argsort(-weights) if weights[i] >= 1e-4 * weights.max()]


def _named(members: list[int], users: int) -> str:
    names = [f"user {i + 1}" if i < users else f"warden {i - users + 1}" for i in sorted(members)]
    return f"{', '.join(names[:-1])} and {names[-1]} are" if len(names) > 1 else f"{names[0]} is"
