"""The solver as its callers see it. Budgets are ample, since nothing here may depend on speed."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from compilations import signatures_around_every_kind_of_problem

from isaccd.model import Beams, Geometry, Pattern, Plan, Service, ideal_stack, make_estimate, watts
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.optimizer.solution import Stop

GEOMETRY = Geometry()
STACK = ideal_stack(GEOMETRY)
SERVICE = Service(max_power_w=watts(40))
SCENE = random_scene(GEOMETRY, 1)
SMALL = Geometry(layers=2, atoms=(3, 3), tx_antennas=4, rx_antennas=4)
AMPLE_MS = 60_000


@pytest.fixture(scope="module", autouse=True)
def compiled():
    warm_up()


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    """Searches then end by themselves, after the same few attempts on any machine."""
    monkeypatch.setattr("isaccd.optimizer.realtime.pattern.incumbent._PATIENCE", 2)


def solve(estimate=SCENE, stack=STACK, service=SERVICE, **options):
    return RealtimeSolver(stack, service).solve(estimate, AMPLE_MS, **options)


def random_pattern(stack=STACK, seed=0):
    return stack.pattern(np.random.default_rng(seed).integers(stack.table.shape[2], size=stack.shape))


def beams(estimate=SCENE, pattern=None, service=SERVICE, **options):
    return RealtimeSolver(STACK, service).beams(estimate, pattern or random_pattern(), AMPLE_MS, **options)


def db(solution):
    assert solution.plan.covert, solution.plan.reason
    return solution.plan.certificate.worst_sinr_db


def with_table(responses, stack=STACK):
    return replace(
        stack, table=np.broadcast_to(responses, (*stack.shape, np.shape(responses)[-1])), codes=None
    )


def test_a_solve_is_covert_latchable_and_far_better_than_random_phases():
    found = solve()
    assert found.stop is Stop.CONVERGED
    assert db(found) > db(beams()) + 10
    assert np.array_equal(STACK.pattern(found.plan.pattern.states).G, found.plan.pattern.G)
    times, levels = zip(*found.trace, strict=True)
    assert list(times) == sorted(times) and list(levels) == sorted(levels)
    assert levels[-1] == db(found) and times[-1] <= found.solve_ms


def test_finer_states_lose_less():
    levels = [db(solve(stack=ideal_stack(GEOMETRY, bits))) for bits in (1, 2, 3, 0)]
    assert levels == sorted(levels)
    assert levels[3] - levels[2] < 1.0 and levels[3] - levels[0] < 7.5


def test_one_target_and_no_users_reach_the_matched_filters():
    estimate, pattern = random_scene(GEOMETRY, 2, users=0, targets=1, csi_error=0), random_pattern()
    gains = [np.linalg.norm(estimate.a.conj() @ matrix) ** 2 for matrix in (pattern.G, pattern.B)]
    optimum = gains[0] * gains[1] * SERVICE.max_power_w / SERVICE.echo_noise_w
    assert db(beams(estimate, pattern)) == pytest.approx(10 * math.log10(optimum), abs=0.01)


def test_one_user_gets_no_more_than_it_needs():
    found = beams(random_scene(GEOMETRY, 3, users=1), service=replace(SERVICE, min_rate=2.0))
    assert 2.0 <= found.plan.certificate.rate[0] < 2.05


@pytest.mark.parametrize(("users", "targets"), [(0, 0), (0, 2), (2, 0), (1, 1), (8, 2), (2, 7)])
def test_any_number_of_users_and_targets(users, targets):
    found = solve(random_scene(GEOMETRY, 4, users, targets))
    assert found.plan.covert and found.plan.beams.w.shape == (users, 6)


@pytest.mark.parametrize(
    "geometry",
    [
        Geometry(layers=1),
        Geometry(atoms=(7, 2), tx_antennas=5, rx_antennas=2),
        Geometry(atoms=(2, 2), layers=2, tx_antennas=6, rx_antennas=3),
        Geometry(tx_antennas=3, rx_antennas=9, convention="physical"),
    ],
)
def test_any_geometry(geometry):
    stack, estimate = ideal_stack(geometry, 2), random_scene(geometry, 5, users=1)
    assert db(solve(estimate, stack)) > db(beams(estimate, random_pattern(stack))) + 1


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_units_do_not_matter(gain):
    noise = SERVICE.user_noise_w * gain**2
    service = replace(SERVICE, user_noise_w=noise, warden_noise_w=noise, echo_noise_w=noise * gain**2)
    scaled = make_estimate(SCENE.h * gain, SCENE.a * gain)
    assert db(beams(scaled, service=service)) == pytest.approx(db(beams()), abs=0.02)
    assert db(solve(scaled, service=service)) == pytest.approx(db(solve()), abs=0.3)


@pytest.mark.parametrize("dbm", [-20, 10, 90])
@pytest.mark.parametrize("csi_error", [0.0, 0.02])
def test_high_and_low_snr(dbm, csi_error):
    found = solve(random_scene(GEOMETRY, 6, csi_error=csi_error), service=Service(max_power_w=watts(dbm)))
    assert found.plan.covert


def test_each_user_has_its_own_rate_and_none_is_silence():
    found = solve(service=replace(SERVICE, min_rate=(1.5, 0.0, 0.2)))
    assert found.plan.covert and not found.plan.beams.w[1].any()
    assert found.plan.certificate.rate[[0, 2]] == pytest.approx([1.5, 0.2], rel=0.1)


def test_a_covertness_of_one_lifts_the_wardens_limit():
    free = beams(service=replace(SERVICE, covertness=1.0))
    assert db(free) > db(beams()) and free.plan.certificate.dep.min() < 0.9


def test_a_duplicated_user_shares_the_channel():
    assert solve(make_estimate(SCENE.h[[0, 0, 1]], SCENE.a)).plan.covert


def test_a_target_without_echo_is_still_a_warden_and_costs_the_other_nothing():
    both, one = beams(), beams(make_estimate(SCENE.h, SCENE.a, alpha=[0, 1j]))
    assert one.plan.covert and one.plan.certificate.sensing_sinr_db[1] > db(both)
    assert solve(make_estimate(SCENE.h, SCENE.a, alpha=[0, 0])).plan.covert


def test_a_full_round_trip_matrix_of_a_point_target_changes_nothing():
    full = make_estimate(
        SCENE.h, SCENE.a, A=np.einsum("qi,qj->qij", SCENE.a, SCENE.a.conj()), A_radius=SCENE.A_radius
    )
    assert db(beams(full)) == pytest.approx(db(beams()), abs=0.02)
    assert db(solve(full)) == pytest.approx(db(solve()), abs=0.5)


@pytest.mark.filterwarnings("ignore:the estimate has convention")
@pytest.mark.parametrize("convention", ["paper", "physical"])
def test_an_extended_target_reaches_its_largest_singular_value(convention):
    A = 1e-9 * complex_normal(np.random.default_rng(0), 1, 25, 25)
    estimate = make_estimate(SCENE.h[:0], SCENE.a[:1], A=A, A_radius=[0.0], convention=convention)
    pattern = random_pattern()
    echo = (pattern.B.T if estimate.reciprocal else pattern.B.conj().T) @ A[0] @ pattern.G
    optimum = np.linalg.norm(echo, 2) ** 2 * SERVICE.max_power_w / SERVICE.echo_noise_w
    assert db(beams(estimate, pattern)) == pytest.approx(10 * math.log10(optimum), abs=0.02)
    assert db(solve(estimate)) > 10 * math.log10(optimum) + 5


LOSSY = np.linspace(0.4, 0.28, 44) * np.exp(1j * np.radians(265) * np.linspace(0, 1, 44) ** 2)


@pytest.mark.parametrize(
    "responses",
    [
        LOSSY,
        np.exp(1j * np.radians([0, 92])),
        np.exp(2j * np.pi * np.arange(4096) / 4096),
        np.array([1, 1, 1j, -1, -1, -1, -1j]),
        np.exp(2j * np.pi * np.random.default_rng(0).random((3, 25, 4))),
    ],
    ids=["lossy", "quarter-turn", "4096", "repeated", "per-atom"],
)
def test_any_table(responses):
    stack = with_table(responses)
    found = solve(stack=stack)
    assert db(found) > max(db(beams(pattern=random_pattern(stack, seed))) for seed in range(4)) + 3
    assert np.array_equal(
        stack.pattern(found.plan.pattern.states).coefficients, found.plan.pattern.coefficients
    )


def test_stuck_atoms_are_worked_around():
    table = STACK.table.copy()
    table[0, 12], table[2, 3] = 1j, 0
    assert db(solve(stack=replace(STACK, table=table))) > db(solve()) - 1.5
    assert solve(stack=with_table(np.ones(2)), service=replace(SERVICE, min_rate=0.01)).plan.covert


def test_measured_propagation_matrices():
    rng = np.random.default_rng(0)
    stack = replace(STACK, between=tuple(gap + 0.1 * complex_normal(rng, 25, 25) for gap in STACK.between))
    assert db(solve(stack=stack)) > db(beams(pattern=stack.pattern(solve().plan.pattern.states))) + 1


def test_an_array_with_no_stack():
    line = Geometry(atoms=(6, 1))
    bare = Pattern.of(None, np.ones((1, 6)), np.eye(6, dtype=complex), np.eye(6, dtype=complex))
    assert beams(random_scene(line, 0, users=1), bare).plan.covert


@pytest.mark.parametrize(
    ("h", "named"),
    [(SCENE.h * [[1], [0], [1]], ["user 2"]), (np.vstack([SCENE.h[:2], SCENE.a[1]]), ["user 3", "warden 2"])],
    ids=["zero-row", "on-top-of-a-warden"],
)
@pytest.mark.parametrize("method", [solve, beams])
def test_a_hold_names_who_is_in_the_way_and_keeps_sensing(h, named, method):
    found = method(make_estimate(h, SCENE.a))
    assert found.stop is Stop.INFEASIBLE and not found.plan.covert and not found.trace
    assert found.plan.reason.split("in the way: ")[1].split(";")[0].split(", ") in (named, named[::-1])
    assert not found.plan.beams.w.any()
    assert found.plan.certificate.power_w == pytest.approx(SERVICE.max_power_w, rel=1e-3)


def test_power_is_left_unused_when_only_the_wardens_noise_can_hide_a_user():
    line = Geometry(layers=1, atoms=(1, 1), tx_antennas=1, rx_antennas=1)
    stack, service = ideal_stack(line), replace(SERVICE, warden_noise_w=1e-9)
    found = beams(make_estimate([[1e-4]], [[1e-4]]), random_pattern(stack), service)
    assert found.plan.covert and found.plan.certificate.power_w < 0.1 * service.max_power_w


def test_a_hold_keeps_a_given_R0_bit_for_bit_and_turns_the_receivers():
    plan, solver = beams().plan, RealtimeSolver(STACK, SERVICE)
    moved = random_scene(GEOMETRY, 7)
    hold = solver.hold(moved, plan.pattern, "why", plan.beams.R0)
    assert hold.reason == "why" and hold.beams.R0.tobytes() == plan.beams.R0.tobytes()
    kept = Plan(moved, plan.pattern, plan.beams, SERVICE, "why")
    free = solver.hold(moved, plan.pattern, "why")
    assert kept.certificate.worst_sinr_db < hold.certificate.worst_sinr_db < free.certificate.worst_sinr_db
    assert not solver.hold(moved, plan.pattern, "why", np.zeros((6, 6), complex)).beams.R0.any()


def test_given_receive_beams_stay_fixed():
    u = complex_normal(np.random.default_rng(0), 2, 6)
    found = beams(u=u)
    assert found.plan.beams.u == pytest.approx(u / np.linalg.norm(u, axis=1, keepdims=True))
    assert db(found) < db(beams())


def test_any_start_leads_to_the_same_beams():
    pattern, cold = random_pattern(), beams()
    noise = complex_normal(np.random.default_rng(0), 11, 6)
    starts = [
        cold.plan,
        cold.plan.held("why"),
        beams(random_scene(GEOMETRY, 8)).plan,
        beams(random_scene(GEOMETRY, 8, users=1, targets=3)).plan,
        beams(pattern=random_pattern(seed=1)).plan,
        Plan(SCENE, pattern, Beams(noise[:3], noise[3:9].T @ noise[3:9].conj(), noise[9:]), SERVICE),
    ]
    solver = RealtimeSolver(STACK, SERVICE)
    for start in starts:
        found = solver.beams(SCENE, pattern, AMPLE_MS, start)
        assert found.plan.pattern is pattern and db(found) == pytest.approx(db(cold), abs=0.05)


@pytest.mark.parametrize("seed", [27, 43])
def test_a_search_with_time_to_spare_does_not_give_up_on_a_scene_within_reach(seed):
    crowd = random_scene(GEOMETRY, seed, users=5, targets=3, csi_error=0.02)
    assert solve(crowd, ideal_stack(GEOMETRY, 2), Service(max_power_w=1, min_rate=2.0)).plan.covert


def test_beams_follow_a_moving_channel():
    solver, rng = RealtimeSolver(STACK, SERVICE), np.random.default_rng(0)
    estimate = SCENE.widened(0.03)
    plan = solve(estimate).plan
    for _ in range(50):
        estimate = replace(estimate, h=estimate.h * (1 + 0.02 * complex_normal(rng, 3, 25)))
        found = solver.beams(estimate, plan.pattern, AMPLE_MS, plan)
        assert db(found) > db(beams(estimate, plan.pattern)) - 0.05
        plan = found.plan


@pytest.mark.parametrize("bits", [0, 1])
def test_a_warm_search_is_never_worse_than_its_start(bits):
    stack = ideal_stack(GEOMETRY, bits)
    first = solve(stack=stack)
    assert db(solve(stack=stack, start=first.plan)) > db(first) - 0.02
    assert solve(
        random_scene(GEOMETRY, 9, users=2, targets=3), stack, start=first.plan.held("why")
    ).plan.covert


def test_a_start_from_another_stack_is_only_a_hint():
    one_bit = ideal_stack(GEOMETRY, 1)
    for start in (solve().plan, solve(random_scene(SMALL, 0, users=1), ideal_stack(SMALL)).plan):
        found = solve(stack=one_bit, start=start).plan
        assert found.covert and np.array_equal(one_bit.pattern(found.pattern.states).G, found.pattern.G)


def test_a_second_thread_only_adds_starts():
    assert db(solve(threads=2)) >= db(solve())


def test_with_no_time_at_all_there_is_still_an_answer():
    solver = RealtimeSolver(STACK, replace(SERVICE, min_rate=2.0))
    for found in (solver.solve(SCENE, 0.0), solver.beams(SCENE, random_pattern(), 0.0)):
        assert found.stop is Stop.BUDGET
        assert found.plan.covert or "within the time budget" in found.plan.reason


def test_iterations_rise_to_the_optimum_and_repeat_with_the_seed():
    stack = ideal_stack(GEOMETRY, 0)
    first, again = (
        [plan.certificate.worst_sinr_db for plan in RealtimeSolver(stack, SERVICE).iterations(SCENE, 50)]
        for _ in range(2)
    )
    assert first == again == sorted(first) and len(first) < 50
    assert first[-1] == pytest.approx(db(solve(stack=stack)), abs=0.7)


def test_no_problem_compiles_anything_after_the_warm_up():
    """In a new process, where nothing else has loaded a kernel. Compiling would stall a daemon."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        before, after = pool.submit(signatures_around_every_kind_of_problem).result()
    assert before == after and before["isaccd.optimizer.realtime.descent.multipliers.descend"] == 1
