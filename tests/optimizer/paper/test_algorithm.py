from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from small_system import CONTINUOUS, SERVICE, THREE_BITS, scene

from isaccd.model import make_estimate
from isaccd.optimizer.paper.algorithm import optimize
from isaccd.optimizer.paper.bisection import Trial, bisect
from isaccd.optimizer.paper.feasibility import find_beams
from isaccd.optimizer.paper.rounding import nearest_states
from isaccd.optimizer.paper.start import random_pattern
from isaccd.optimizer.solution import Stop


def final_db(run):
    assert run.solution.plan.covert
    return run.solution.plan.certificate.worst_sinr_db


@pytest.mark.parametrize("method", ["paper-lc", "paper-lmi"])
def test_every_step_is_certified_and_the_objective_never_falls(method):
    plans = []
    run = optimize(method, scene(), CONTINUOUS, SERVICE, iterations=4, on_plan=plans.append)
    assert all(plan.covert for plan in plans)
    assert (np.diff([plan.certificate.worst_sinr_db for plan in plans]) > 0).all()
    assert (np.diff(run.history) >= 0).all()
    assert plans[-1] is run.solution.plan
    assert np.allclose(abs(run.solution.plan.pattern.coefficients), 1)
    assert final_db(run) > final_db(optimize(method, scene(), CONTINUOUS, SERVICE, move_phases=False)) + 2


def test_an_uneven_lossy_table_gives_only_plans_with_its_states():
    cell = np.array([0.9, 0.6, 0.5, 0.7, 0.8]) * np.exp(1j * np.radians([20, 70, 160, 200, 285]))
    table = np.tile(cell, (*THREE_BITS.shape, 1))
    table[0, 2] = cell[1]  # a stuck atom
    stack, plans = replace(THREE_BITS, table=table, codes=None), []
    run = optimize("paper-lc", scene(), stack, SERVICE, iterations=4, on_plan=plans.append)
    for plan in plans:
        assert plan.covert
        assert np.array_equal(plan.pattern.G, stack.pattern(plan.pattern.states).G)
    assert final_db(run) > plans[0].certificate.worst_sinr_db + 1


def test_rounding_finds_the_common_phase_that_fits():
    table, states = THREE_BITS.table[0], np.array([0, 3, 1, 7, 2, 2])
    wanted = table[np.arange(6), states] * np.exp(1j * (np.pi / 8 + 0.05 * np.array([1, -1, 1, -1, 1, -1])))
    assert len(set((nearest_states(table, wanted) - states) % 8)) == 1


def test_the_result_does_not_depend_on_the_units():
    e, gain = scene(), 2.0**12
    noise_w = SERVICE.user_noise_w * gain**2
    louder = replace(SERVICE, user_noise_w=noise_w, warden_noise_w=noise_w, echo_noise_w=noise_w * gain**2)
    scaled = optimize("paper-lc", make_estimate(e.h * gain, e.a * gain), CONTINUOUS, louder, iterations=2)
    plain = optimize("paper-lc", e, CONTINUOUS, SERVICE, iterations=2)
    assert final_db(scaled) == pytest.approx(final_db(plain), abs=0.02)


@pytest.mark.parametrize("method", ["paper-lc", "paper-lmi"])
def test_a_reciprocal_echo_matrix_gives_what_its_point_target_gives(method):
    e = scene()
    c = e.a.conj()
    A = c[:, :, None] * c[:, None]
    measured = make_estimate(e.h.conj(), c, A=A, A_radius=e.A_radius, convention="physical")
    physical = replace(CONTINUOUS, geometry=replace(CONTINUOUS.geometry, convention="physical"))
    point = optimize(method, e, CONTINUOUS, SERVICE, iterations=2)
    matrix = optimize(method, measured, physical, SERVICE, iterations=2)
    assert final_db(matrix) == pytest.approx(final_db(point), abs=0.05)


@pytest.mark.parametrize(
    ("users", "targets", "min_rate"), [(0, 2, 0.1), (2, 0, 0.1), (0, 0, 0.1), (1, 1, 0.0), (2, 1, (0.0, 0.5))]
)
def test_any_number_of_users_and_targets(users, targets, min_rate):
    service = replace(SERVICE, min_rate=min_rate)
    run = optimize("paper-lc", scene(1, users, targets), THREE_BITS, service, iterations=1)
    assert run.solution.plan.covert
    assert run.solution.plan.pattern.states is not None


def test_a_target_whose_echo_may_vanish_still_gives_a_covert_plan():
    e = scene()
    hidden = make_estimate(e.h, e.a, alpha=[1, 0])
    assert optimize("paper-lc", hidden, CONTINUOUS, SERVICE, iterations=2).solution.plan.covert


def test_an_impossible_scene_gives_a_hold_that_names_who_is_in_the_way():
    e = scene()
    solution = optimize("paper-lc", make_estimate(e.a[1:], e.a), THREE_BITS, SERVICE).solution
    assert solution.stop == Stop.INFEASIBLE
    assert "user 1 and warden 2 are in the way" in solution.plan.reason
    assert solution.plan.certificate.power_w == pytest.approx(SERVICE.max_power_w)


def test_a_start_is_never_made_worse():
    start = optimize("paper-lc", scene(), CONTINUOUS, SERVICE, iterations=3)
    again = optimize("paper-lc", scene(), CONTINUOUS, SERVICE, start.solution.plan.pattern, iterations=1)
    assert final_db(again) > final_db(start) - 0.05


@pytest.mark.parametrize("fault", [cp.SolverError, type("PanicException", (BaseException,), {})])
def test_a_solver_that_starts_to_fail_leaves_the_best_plan_so_far(monkeypatch, fault):
    plans = []

    def fail(*_, **__):
        raise fault("broken")

    def break_the_solver(plan):
        plans.append(plan)
        monkeypatch.setattr(cp.Problem, "solve", fail)

    run = optimize("paper-lc", scene(), CONTINUOUS, SERVICE, on_plan=break_the_solver)
    assert run.solution.plan is plans[0]
    pattern = random_pattern(CONTINUOUS, np.random.default_rng(0))
    assert find_beams(scene(), pattern, SERVICE).outcome == "unknown"


def test_bisection_closes_on_the_optimum_with_no_help_from_the_margin():
    levels = []

    def attempt(level):
        levels.append(level)
        return Trial(reached=1.0, ceiling=1000.0 if level <= 37 else level)

    bisect(attempt, 1.0, tolerance_db=0.1, trials=40)
    assert max(level for level in levels if level <= 37) >= 37 / 10**0.01
    assert len(levels) < 20
