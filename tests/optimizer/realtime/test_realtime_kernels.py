"""The compiled kernels against plain numpy, finite differences and the certificate."""

import math
from dataclasses import replace

import numpy as np
import pytest

from isaccd.kernels import products
from isaccd.kernels.products import invert, multiply
from isaccd.model import Geometry, Plan, Service, ideal_stack, make_estimate
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.optimizer.realtime.compiled import kernel, kernel_now, now
from isaccd.optimizer.realtime.descent.constraints import SLACK, STEEPNESS
from isaccd.optimizer.realtime.descent.lbfgs import two_loop
from isaccd.optimizer.realtime.descent.optics import stack_optics
from isaccd.optimizer.realtime.descent.preconditioner import precondition
from isaccd.optimizer.realtime.descent.problem import make_problem
from isaccd.optimizer.realtime.descent.reference import refer
from isaccd.optimizer.realtime.pattern.move_cost import change_of_cost, examine, follow
from isaccd.optimizer.realtime.pattern.refinement import Refinement
from isaccd.optimizer.realtime.pattern.relaxation import Relaxation
from isaccd.optimizer.realtime.pattern.state_table import make_state_table

GEOMETRY = Geometry(atoms=(4, 3), tx_antennas=5, rx_antennas=4)
SERVICE = Service(min_rate=0.5)
USERS = np.arange(2)


@kernel
def call_multiply(a, form, b, out):
    multiply(a, form, b, out)


@kernel
def call_invert(matrix, size):
    invert(matrix, size)


@kernel
def read_clock():
    return kernel_now()


@kernel
def call_precondition(preconditioner):
    precondition(refer(preconditioner))


@kernel
def call_two_loop(memory, preconditioner, gradient, direction):
    return two_loop(refer(memory), refer(preconditioner), gradient, direction)


@kernel
def change_one_atom(side, delta, beta, phi):
    examine(refer(side), beta, phi)
    change = change_of_cost(refer(side), delta)
    follow(refer(side), delta, beta, phi)
    return change


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def stack(rng):
    """With unsymmetric gaps and lossy atoms, in which a wrong transpose or centre would show, and a floor."""
    ideal = ideal_stack(GEOMETRY, 2)
    between = tuple(gap + 0.05 * complex_normal(rng, *gap.shape) for gap in ideal.between)
    table = ideal.table + 0.2 * complex_normal(rng, *ideal.table.shape)
    floor = np.linspace(0.1, 0.3, ideal.feed.shape[1])
    return replace(ideal, between=between, table=table, error_floor=floor)


def scene(rng, kind="point", csi_error=0.01):
    point = random_scene(GEOMETRY, 0, users=2, targets=3, csi_error=csi_error)
    if kind == "point":
        return point
    A = 1e-9 * complex_normal(rng, 3, 12, 2) @ complex_normal(rng, 3, 2, 12)
    return make_estimate(point.h, point.a, A=A, alpha=[1, 2j, 0.5], csi_error=csi_error, convention=kind)


def relaxed(stack, estimate, rng, rounds=0, service=SERVICE):
    problem = make_problem(estimate, service, USERS, 3)
    relaxation = Relaxation(stack, stack_optics(stack), problem, make_state_table(stack))
    relaxation.start_anywhere(rng)
    relaxation.design.descend(math.inf, 1e-3, rounds)
    return relaxation


def lagrangian_at(design, x):
    """The value, by numpy from the kernel's bounds, and the kernel's gradient. A past deadline stops at x."""
    design.x[:] = x
    design.descend(0.0, 0.0, 1)
    limits = len(design.problem.constraints)
    values, multipliers = design.lagrangian.evaluation.values, design.multipliers
    t = STEEPNESS * (values[:limits] + SLACK)
    penalties = np.where(t < 1, np.exp(np.minimum(t, 1)), math.e * (1 + t * t) / 2)
    soft_maximum = np.logaddexp.reduce(np.log(multipliers[limits:]) + STEEPNESS * values[limits:])
    return (
        multipliers[:limits] @ penalties + soft_maximum
    ) / STEEPNESS, design.lagrangian.gradient.vector.copy()


@pytest.mark.parametrize("shape", [(1, 1, 4), (7, 3, 8), (25, 25, 12), (0, 3, 4), (3, 0, 4)])
@pytest.mark.parametrize("form", ["PLAIN", "CONJUGATE", "TRANSPOSE", "ADJOINT"])
def test_products_agree_with_numpy(rng, shape, form):
    rows, depth, width = shape
    a, b = complex_normal(rng, rows, depth), np.ascontiguousarray(complex_normal(rng, depth, width))
    stored = {"PLAIN": a, "CONJUGATE": a.conj(), "TRANSPOSE": a.T, "ADJOINT": a.conj().T}[form]
    out = np.full((rows + 1, width), 7j)
    call_multiply(np.ascontiguousarray(stored), getattr(products, form), b, out[:-1])
    assert out[:-1] == pytest.approx(a @ b) and (out[-1] == 7j).all()


def test_the_inverse_of_a_leading_block(rng):
    root = complex_normal(rng, 6, 6)
    matrix = root @ root.conj().T
    expected = matrix.copy()
    expected[:4, :4] = np.linalg.inv(matrix[:4, :4])
    call_invert(matrix, 4)
    assert matrix == pytest.approx(expected)


def test_kernels_and_python_read_one_clock():
    read_clock()
    assert now() - 1e-6 <= read_clock() <= now() + 1e-6


@pytest.mark.parametrize("kind", ["point", "paper", "physical"])
@pytest.mark.parametrize(("csi_error", "rounds"), [(0.0, 0), (0.01, 0), (0.01, 10), (0.4, 0)])
@pytest.mark.parametrize("pool", [False, True])
def test_the_gradient_matches_finite_differences(stack, rng, kind, csi_error, rounds, pool):
    service = replace(SERVICE, wardens_pool=pool)
    design = relaxed(stack, scene(rng, kind, csi_error), rng, rounds, service).design
    design.set_unused_power(0.1)
    design.problem.constraints["distortion"][len(USERS) :] = 0.01
    design.problem.constraints["elsewhere"] = 0.5
    x = design.x.copy()
    gradient, used = lagrangian_at(design, x)[1], np.flatnonzero(x)
    steps = 1e-7 * np.eye(len(x))[used]
    differences = [(lagrangian_at(design, x + h)[0] - lagrangian_at(design, x - h)[0]) / 2e-7 for h in steps]
    assert gradient[used] == pytest.approx(differences, abs=1e-5 * np.abs(differences).max())


@pytest.mark.parametrize("kind", ["point", "paper", "physical"])
@pytest.mark.parametrize(("csi_error", "tightness"), [(0.0, 1e-6), (0.001, 0.02), (0.02, math.log(2))])
@pytest.mark.parametrize("rounds", [0, 20])
@pytest.mark.filterwarnings("ignore:the estimate has convention")
def test_the_bounds_are_safe_and_close_to_the_certificate(stack, rng, kind, csi_error, tightness, rounds):
    estimate = scene(rng, kind, csi_error)
    relaxation = relaxed(stack, estimate, rng, rounds)
    design = relaxation.design
    lagrangian_at(design, design.x.copy())
    beams = design.beams(USERS, 2, SERVICE.max_power_w)
    exact = Plan(estimate, stack.continuous(relaxation.coefficients), beams, SERVICE).certificate
    shortfalls = SERVICE.min_sinrs(2) / (2**exact.rate - 1)
    violations = np.log(np.concatenate([shortfalls, exact.excess_ratio / SERVICE.max_excess_ratio]))
    # With each limit moved to where it is just met, a safe bound must not show any room.
    for name in ("ratio", "other_noise"):
        design.problem.constraints[name] *= np.exp(-violations)
    lagrangian_at(design, design.x.copy())
    values = design.lagrangian.evaluation.values
    assert (values[:5] > -1e-7).all() and (values[:5] < tightness).all()
    assert values[5:] == pytest.approx(-np.log(exact.sensing_sinr), abs=tightness)


def test_the_preconditioner_is_the_block_inverse_that_it_claims_to_be(stack, rng):
    design = relaxed(stack, scene(rng), rng, 5).design
    lagrangian_at(design, design.x.copy())
    preconditioner, used = design.preconditioner, np.flatnonzero(design.x)

    def column(index):
        preconditioner.argument.vector[:] = np.arange(len(design.x)) == index
        call_precondition(preconditioner)
        return preconditioner.result.vector[used]

    matrix = np.array([column(index) for index in used])
    assert matrix == pytest.approx(matrix.T, abs=1e-9 * matrix.max()) and np.linalg.eigvalsh(matrix)[0] > 0
    assert np.diag(matrix)[-37:-1] == pytest.approx(preconditioner.coupling.inverse_schur)
    evaluation, channels = design.lagrangian.evaluation, preconditioner.effective[:, :5]
    hessian = (
        2 * (channels.conj().T * evaluation.curvature[:, 0]) @ channels + 2 * np.eye(5) / evaluation.powers[0]
    )
    hessian += max(evaluation.dP[0, 0].real, 0) * preconditioner.gram[:5, :5]
    assert preconditioner.blocks[0] @ hessian == pytest.approx(np.eye(5), abs=1e-8)


def test_the_memory_maps_the_last_change_of_gradient_to_the_last_step(stack, rng):
    design = relaxed(stack, scene(rng), rng, 3).design
    memory, direction = design.descent.history, np.empty_like(design.x)
    last = (memory.stored[0] - 1) % len(memory.steps)
    call_two_loop(memory, design.preconditioner, memory.changes[last].copy(), direction)
    assert memory.stored[0] > len(memory.steps)
    assert direction == pytest.approx(memory.steps[last], abs=1e-9)


def refined(stack, rng):
    problem = make_problem(scene(rng), SERVICE, USERS, 3)
    refinement = Refinement(stack_optics(stack), problem, make_state_table(stack))
    refinement.move_to(rng.integers(4, size=stack.shape))
    refinement.design.start_cold(refinement.design.lagrangian.optics.feed, 0.03)
    refinement.design.descend(math.inf, 1e-3, 30)
    return refinement


def test_one_atoms_closed_form_agrees_with_solving_again(stack, rng):
    refinement = refined(stack, rng)
    refinement.sweep(np.empty((0, *stack.shape)), math.inf)
    side = refinement._annealer.sent
    beta, phi, delta = complex_normal(rng, 8).copy(), complex_normal(rng, 9).copy(), 0.1 - 0.2j
    before, systems = side.channels.copy(), np.linalg.inv(side.inverses)
    goals, after = systems @ side.duals[..., None], before + delta * np.outer(beta[: len(before)], phi[:5])
    changed = systems - before @ before.conj().T + after @ after.conj().T
    costs = [
        side.prices @ (goals.conj().mT @ np.linalg.solve(s, goals)).real.ravel() for s in (systems, changed)
    ]
    assert change_one_atom(side, delta, beta, phi) == pytest.approx(costs[1] - costs[0], rel=1e-5)
    assert side.channels == pytest.approx(after)
    assert side.duals == pytest.approx(np.linalg.solve(changed, goals)[..., 0], rel=1e-4, abs=1e-8)


def test_sweeps_gain_and_keep_track_of_the_stack(stack, rng):
    refinement = refined(stack, rng)
    before = refinement.design.merit
    assert refinement.sweep(np.zeros((2, *stack.shape)), math.inf) > 0
    pattern = refinement.pattern()
    assert refinement.design.lagrangian.optics.feed == pytest.approx(np.hstack([pattern.G, pattern.B]))
    refinement.design.descend(math.inf, 1e-3, 30)
    assert refinement.design.merit < before - 1
    assert refinement.sweep(np.full((1, *stack.shape), math.inf), 0.0) == 0
