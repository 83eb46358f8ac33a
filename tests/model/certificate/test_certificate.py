from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isaccd.model import Beams, Geometry, InputError, Plan, Service, certify, ideal_stack, make_estimate
from isaccd.model.certificate.headroom import error_headroom
from isaccd.model.certificate.worst_case import ball_minimum, ratio_minimum
from isaccd.model.scenes import complex_normal, random_scene

CASES = Path(__file__).parents[2] / "data" / "certificate"
SERVICE = Service(max_power_w=10.0)


def load(name):
    case = np.load(CASES / f"{name}.npz")
    estimate = make_estimate(**{k: case[k] for k in ("h", "a", "alpha", "h_radius", "a_radius", "A_radius")})
    pattern = ideal_stack(Geometry()).continuous(case["coefficients"])
    return case, estimate, pattern, Beams(case["w"], case["R0"], case["u"])


@pytest.mark.parametrize("name", sorted(path.stem for path in CASES.glob("*.npz")))
def test_agrees_with_a_separate_implementation(name):
    case, estimate, pattern, beams = load(name)
    certificate = certify(estimate, pattern, beams, SERVICE)
    for field in ("power_w", "rate", "excess_ratio", "dep", "dep_exact", "sensing_sinr"):
        np.testing.assert_allclose(getattr(certificate, field), case[f"expected_{field}"], 1e-6, 1e-12)
    assert certificate.passed == (case["expected_rate"].min() >= 0.1 and case["expected_dep"].min() >= 0.9)


def on_sphere(rng, centre, radius, towards):
    """Errors of full length; half of them lie in the span that matters."""
    errors = complex_normal(rng, 200, len(centre))
    errors[100:] = complex_normal(rng, 100, towards.shape[1]) @ towards.T
    return centre + radius * errors / np.linalg.norm(errors, axis=1, keepdims=True)


@given(st.integers(0, 10_000), st.sampled_from([0, 1e-3, 0.05, 0.5, 1.2]), st.integers(1, 5))
def test_no_sampled_error_beats_it(seed, error, antennas):
    rng = np.random.default_rng(seed)
    geometry = Geometry(layers=2, atoms=(2, 2), tx_antennas=antennas, rx_antennas=3)
    estimate = random_scene(geometry, seed, 2, 2, error)
    pattern = ideal_stack(geometry).pattern(rng.integers(8, size=(2, 4)))
    w, root, u = (complex_normal(rng, 2, n) for n in (antennas, antennas, 3))
    certificate = certify(estimate, pattern, Beams(w, root.T @ root.conj(), u), SERVICE)
    sent, noise = pattern.G @ np.vstack([w, root]).T, SERVICE.user_noise_w
    for i in range(2):
        power = abs(on_sphere(rng, estimate.h[i], estimate.h_radius[i], sent).conj() @ sent) ** 2
        sinr = power[:, i] / (power.sum(axis=1) - power[:, i] + noise)
        assert np.log2(1 + sinr).min() >= certificate.rate[i]
        power = abs(on_sphere(rng, estimate.a[i], estimate.a_radius[i], sent).conj() @ sent) ** 2
        excess = power[:, :2].sum(axis=1) / (power[:, 2:].sum(axis=1) + noise)
        assert excess.max() <= certificate.excess_ratio[i] < np.inf
        b = pattern.B @ u[i]
        echoes = []
        for a, radius in zip(estimate.a, estimate.A_radius, strict=True):
            A = on_sphere(rng, np.outer(a, a.conj()).ravel(), radius, np.kron(b[:, None], sent.conj()))
            echoes.append((abs(b.conj() @ A.reshape(-1, 4, 4) @ sent) ** 2).sum(axis=1))
        sinr = echoes[i].min() / (echoes[1 - i].max() + noise * np.linalg.norm(u[i]) ** 2)
        assert sinr >= certificate.sensing_sinr[i] * (1 - 1e-9)


@given(st.integers(0, 10_000), st.floats(1e-6, 3), st.sampled_from([1, 1e-9, 1e-14, 0]))
def test_the_dual_bound_is_attained_also_near_the_hard_case(seed, radius, along_lowest):
    rng = np.random.default_rng(seed)
    eigenvalues, centre = np.sort(rng.normal(size=4)), complex_normal(rng, 4)
    centre[0] *= along_lowest
    point = np.empty(4, complex)
    bound = ball_minimum(eigenvalues, centre, radius, point)
    assert np.linalg.norm(point - centre) <= radius * (1 + 1e-8)
    assert eigenvalues @ abs(point) ** 2 == pytest.approx(bound, rel=1e-9, abs=1e-12)


def test_a_ratio_with_a_closed_form():
    one = np.ones((1, 1), complex)
    assert ratio_minimum(one, one, 1.0, np.array([2j]), 0.5) == pytest.approx(1.5**2 / (1.5**2 + 1), 1e-8)


@pytest.mark.parametrize(
    ("service", "named"),
    [
        (replace(SERVICE, min_rate=(0.1, 0.11, 0.1)), "user 2 gets"),
        (replace(SERVICE, covertness=0.0973), "warden 2 has"),
        (replace(SERVICE, max_power_w=9.9999), "the power of"),
    ],
)
def test_each_constraint_is_enforced_and_named(service, named):
    _, estimate, pattern, beams = load("solved")
    plan = Plan(estimate, pattern, beams, service)
    assert not plan.covert
    assert len(plan.certificate.violations) == 1
    assert plan.reason.startswith(named)


def test_a_hold_keeps_R0_and_mutes_the_streams():
    _, estimate, pattern, beams = load("solved")
    plan = Plan(estimate, pattern, beams, SERVICE)
    hold = plan.held("a test")
    assert plan.covert
    assert not hold.covert
    assert not hold.beams.w.any()
    np.testing.assert_array_equal(hold.beams.R0, beams.R0)
    np.testing.assert_array_equal(hold.certificate.dep_exact, 1)
    with pytest.raises(ValueError, match="read-only"):
        plan.beams.w[0, 0] = 1


def test_malformed_beams_are_refused():
    _, estimate, pattern, beams = load("solved")
    for bad, cause in [
        (replace(beams, w=beams.w * np.nan), "w must be finite"),
        (replace(beams, u=beams.u[:1]), "u must be finite and of shape"),
        (replace(beams, R0=beams.R0 - 0.1 * np.eye(6)), "no covariance"),
        (replace(beams, R0=beams.R0 + np.triu(np.ones((6, 6)), 1)), "no covariance"),
    ]:
        with pytest.raises(InputError, match=cause):
            certify(estimate, pattern, bad, SERVICE)


@pytest.mark.filterwarnings("ignore:the estimate has convention")
@pytest.mark.parametrize("convention", ["paper", "physical"])
def test_a_given_round_trip_channel_matches_the_point_target(convention):
    case, _, pattern, beams = load("solved")
    a = case["a"]
    A = a[:, :, None] * (a if convention == "physical" else a.conj())[:, None, :]
    point, full = (
        make_estimate(case["h"], a, A=given_A, A_radius=case["A_radius"], convention=convention)
        for given_A in (None, A)
    )
    np.testing.assert_allclose(*(certify(e, pattern, beams, SERVICE).sensing_sinr for e in (point, full)))


def test_the_headroom_is_where_the_exact_dep_gives_way():
    _, estimate, pattern, beams = load("solved")
    headroom = error_headroom(Plan(estimate, pattern, beams, SERVICE))
    for factor, hidden in ((1, True), (1.002, False)):
        wider = replace(estimate, a_radius=estimate.a_radius * headroom * factor)
        assert list(certify(wider, pattern, beams, SERVICE).dep_exact >= 0.9) == [hidden, hidden]
