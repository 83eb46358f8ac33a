"""The certificate in closed form: never better than the exact one, and equal where nothing is uncertain."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_certificate import PATTERN, random_case

from isaccd.model import Band, Beams, InputError, Plan, Service, certify
from isaccd.model.certificate.any_receiver import rounding_divergence
from isaccd.model.scenes import complex_normal

NOISY = Service(user_noise_w=0.01, warden_noise_w=0.02, echo_noise_w=0.03)


def both(band, beams, service=NOISY):
    bounds, exact = (certify(band, PATTERN, beams, service, exact=each) for each in (False, True))
    assert exact.exact and not bounds.exact
    return bounds, exact


def figures(certificate):
    """Each is the better the larger it is."""
    return np.concatenate([certificate.rate, 1 / certificate.excess_ratio, certificate.sensing_sinr])


def measured(band):
    """With identities for the way through the stack, which the kernel skips."""
    return replace(band, tx=np.eye(len(band.tx)), rx=np.eye(len(band.rx)))


@settings(max_examples=40)
@given(st.integers(0, 9999), st.sampled_from([1e-3, 0.1, 2]), st.sampled_from([0, 0.05]), st.integers(1, 11))
def test_no_bound_is_better_than_the_exact_worst_case(seed, error, evm, rows):
    band, beams = random_case(seed, error, rows, users=1 + seed % 3, wardens=1 + seed % 4)
    bounds, exact = both(band, beams, replace(NOISY, tx_evm=evm))
    assert (figures(bounds) <= figures(exact) * (1 + 1e-7) + 1e-15).all()
    assert bounds.power_w == pytest.approx(exact.power_w)
    assert (bounds.dep <= exact.dep + 1e-7).all()


@settings(max_examples=12)
@given(st.integers(0, 9999), st.sampled_from([0, 0.05]), st.sampled_from([1, 8, 9]))
def test_with_no_radii_the_bounds_are_exact(seed, evm, rows):
    bounds, exact = both(*random_case(seed, 0.0, rows), replace(NOISY, tx_evm=evm))
    np.testing.assert_allclose(figures(bounds), figures(exact), 1e-6)
    np.testing.assert_allclose(bounds.dep, exact.dep, atol=1e-6)


def plain_bounds(band, w, S, u, service):
    """One subband by the formulas of `reach`, with whole matrices. R0 = S·Sᴴ has full rank."""

    def largest(X):
        values = np.linalg.eigvalsh(X.conj().T @ X)
        return values.mean() + values.std() * np.sqrt(len(values) - 1)

    def least(X, v, r):
        z = X.conj().T @ v
        return max(np.linalg.norm(z) - r * np.linalg.norm(X @ z) / np.linalg.norm(z), 0) ** 2

    def most(X, v, r, strongest=None):
        z = X.conj().T @ v
        return np.linalg.norm(z) ** 2 + 2 * r * np.linalg.norm(X @ z) + r**2 * (strongest or largest(X))

    def distorted(columns, v, r):
        powers = (abs(columns) ** 2).sum(axis=1)
        gain = 1.0 if np.array_equal(band.tx, np.eye(len(band.tx))) else np.linalg.norm(band.tx) ** 2
        reach = min(gain * powers.max(), (abs(band.tx) ** 2 @ powers).sum())
        return service.tx_evm**2 * (np.sqrt(abs(v.conj() @ band.tx) ** 2 @ powers) + r * np.sqrt(reach)) ** 2

    sent = np.hstack([w.T, S])
    W, mask, X = band.tx @ w.T, band.tx @ S, band.tx @ sent
    strongest = min(largest(X), largest(W) + largest(mask))
    found = []
    for k, (h, r) in enumerate(zip(band.h[0], band.h_radius[0], strict=True)):
        apart = most(mask, h, r) + sum(most(W[:, [j]], h, r) for j in range(len(w)) if j != k)
        others = min(apart, most(np.delete(X, k, axis=1), h, r, strongest)) + distorted(sent, h, r)
        found.append(np.log2(1 + least(W[:, [k]], h, r) / (others + service.user_noise_w)))
    for a, r in zip(band.a[0], band.a_radius[0], strict=True):
        leak = min(sum(most(W[:, [k]], a, r) for k in range(len(w))), most(W, a, r)) + distorted(w.T, a, r)
        found.append((least(mask, a, r) + service.warden_noise_w) / leak)
    for q, b in enumerate(u @ band.rx.T):
        heard = band.left[0] @ (b if band.reciprocal else b.conj())
        v = abs(band.alpha)[:, None] * np.einsum("js,jsn->jn", heard.conj(), band.outward[0])
        r = abs(band.alpha) * band.echo_radius[0] * np.linalg.norm(b)
        others = sum(
            most(X, v[j], r[j], strongest) * (j != q) + distorted(sent, v[j], r[j]) for j in range(len(u))
        )
        found.append(least(X, v[q], r[q]) / (others + service.echo_noise_w * np.linalg.norm(u[q]) ** 2))
    return found


@pytest.mark.parametrize("seed", range(16))
def test_the_bounds_are_those_that_are_stated(seed):
    rng, service = np.random.default_rng(seed), replace(NOISY, tx_evm=0.1)
    band, _ = random_case(seed, 0.4, rows=1, users=3)
    band = measured(band) if seed % 4 < 2 else band
    antennas = band.tx.shape[1]
    S, u = (
        complex_normal(rng, antennas, min(antennas, 1 + seed % 3)),
        complex_normal(rng, 2, band.rx.shape[1]),
    )
    w = complex_normal(rng, 3, antennas) * [0.1, 1, 5][seed % 3]
    bounds = certify(band, PATTERN, Beams([w], [S @ S.conj().T], [u]), service, exact=False)
    np.testing.assert_allclose(figures(bounds), plain_bounds(band, w, S, u, service), 1e-7, 1e-12)


def two_antennas(rows=1):
    """A user who hears the first antenna, and a warden who hears the second."""
    h, a = (np.tile(each, (rows, 1, 1)) for each in np.eye(2))
    return Band(
        np.eye(2),
        np.eye(1),
        h,
        a,
        np.ones((rows, 1, 1, 1)),
        None,
        np.ones(1),
        *np.zeros((3, rows, 1)),
        PATTERN,
    )


def beams_with(R0, w=(0.5, 0), u=1.0):
    R0 = np.array(R0, complex, ndmin=3)
    return Beams(np.tile(w, (len(R0), 1, 1)), R0, np.full((len(R0), 1, 1), u))


@pytest.mark.parametrize(
    "R0",
    [
        [[1, 0], [0, -1e-9]],
        [[1, 2], [2, 1]],
        [[1, 1e-9], [0, 1]],
        [[1j, 0], [0, 1]],
        [[0, 1], [1, 0]],
        -np.eye(2),
    ],
)
@pytest.mark.parametrize("row", [0, 8])
def test_an_R0_that_is_no_covariance_is_refused_in_any_subband(R0, row):
    masks = np.tile(np.eye(2, dtype=complex), (9, 1, 1))
    masks[row] = R0
    with pytest.raises(InputError, match="no covariance"):
        certify(two_antennas(9), PATTERN, beams_with(masks), NOISY, exact=False)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e200])
def test_beams_that_are_not_finite_are_refused(wild):
    for beams in (
        beams_with(np.eye(2), w=(wild, 0)),
        beams_with(np.eye(2), u=wild),
        beams_with([[wild * wild, 0], [0, 1]]),
        beams_with([[1, wild], [wild, 1]]),
    ):
        with pytest.raises(InputError, match="finite"):
            certify(two_antennas(), PATTERN, beams, NOISY, exact=False)


def test_what_the_factor_leaves_of_R0_disturbs_and_hides_nothing():
    silent = Service(user_noise_w=1e-30, warden_noise_w=1e-30, echo_noise_w=1e-30)
    at_the_user, exact = both(two_antennas(), beams_with(np.diag([1e-15, 1])), silent)
    assert at_the_user.rate[0] <= exact.rate[0] < at_the_user.rate[0] + 2
    # A negative entry of this size passes as rounding, and takes that much from the warden's cover.
    tilted = np.array([[1, 1e-6], [1e-6, 1e-12 - 2e-13]])
    at_the_warden, exact = both(two_antennas(), beams_with(tilted, w=(0, 1e-8)), silent)
    assert exact.excess_ratio[0] <= at_the_warden.excess_ratio[0] < 3 * exact.excess_ratio[0]
    assert at_the_warden.sensing_sinr[0] <= exact.sensing_sinr[0]


def test_a_plan_keeps_its_kind_of_certificate_in_a_hold():
    plan = Plan(two_antennas(), PATTERN, beams_with(np.diag([0, 0.5])), NOISY, exact=False)
    assert plan.covert and not plan.certificate.exact and not plan.held("a test").certificate.exact


def test_wardens_who_pool_get_the_same_bound_either_way():
    band, beams = random_case(7, 0.01, rows=9)
    bounds, exact = both(band, Beams(0.02 * beams.w, beams.R0, beams.u), replace(NOISY, wardens_pool=True))
    assert 0 < bounds.dep_pooled < 1 and bounds.dep_pooled == pytest.approx(exact.dep_pooled)
    bounds, _ = both(*random_case(7, 0.01, wardens=1), replace(NOISY, wardens_pool=True, warden_samples=1))
    assert bounds.dep_pooled == pytest.approx(bounds.dep[0])


def embedded(R, rows=9, covertness=0.1):
    """The stream takes over the first antenna. The last row is said to have this R."""
    beams = beams_with(np.tile(np.diag([0.0, 0.25]), (rows, 1, 1)))
    off = np.tile(0.25 * np.eye(2, dtype=complex), (rows, 1, 1))
    off[-1] = R
    service = replace(NOISY, scheme="embedded", covertness=covertness)
    return both(two_antennas(rows), replace(beams, R=off), service)


def test_embedded_streams_are_bounded_against_any_receiver():
    bounds, exact = embedded(0.25 * np.eye(2) + 1e-13 * np.diag([1, 0]))
    assert bounds.passed and 1 - 1e-10 < bounds.dep_any_receiver < exact.dep_any_receiver < 1
    # m = 1e-13·tr(R⁻¹) in one row of nine, for each of two antennas.
    assert 1 - bounds.dep_any_receiver == pytest.approx(np.sqrt(500 / 9) * 8e-13, rel=0.01)


@pytest.mark.parametrize("R", [np.diag([0.25, 0.25 + 1e-10]), [[0.25, 1e-10], [0, 0.25]], np.diag([0.25, 0])])
@pytest.mark.parametrize("covertness", [0.1, 1.0])
def test_embedded_streams_that_do_not_add_up_are_refused_by_the_bounds_too(R, covertness):
    bounds, exact = embedded(R, covertness=covertness)
    assert bounds.violations == exact.violations and "do not add up" in bounds.violations[0]


@pytest.mark.parametrize(("error", "least"), [(0.0, 1.0), (1e-3, 1.0), (0.0, 0.0)])
def test_the_bound_for_any_receiver_is_the_one_that_is_stated(error, least):
    rng = np.random.default_rng(0)
    w = (10 * complex_normal(rng, 9, 2, 3)).round() * [1, 1, least]  # whole numbers, whose sums are exact
    R0 = np.tile(np.diag([50, 50, 50 * least]).astype(complex), (9, 1, 1))
    on = R0 + w.mT @ w.conj()
    off = on * (1 + error)
    powers_w = np.einsum("fnn->f", on).real
    floor = 1e-12 * np.einsum("fnn->f", off).real.mean() * np.eye(3)
    differences = np.linalg.norm(on - off, axis=(1, 2)) + 5 * 2.0**-53 * powers_w
    m = differences * np.einsum("fnn->f", np.linalg.inv(off + floor)).real
    stated = np.mean(3 * m**2 / (2 - 2 * m))
    assert rounding_divergence(w, R0, off, 1.0) == pytest.approx(stated, rel=1e-6, abs=0)


def test_an_R_that_is_no_covariance_has_no_sensing_sinr():
    band, beams = random_case(3, 0.0, rows=9, users=2)
    R = beams.R0 + beams.w.mT @ beams.w.conj()
    R[-1] -= np.linalg.eigvalsh(R[-1])[0] * 1.01 * np.eye(R.shape[1]) + 1e-3 * np.eye(R.shape[1])
    found = certify(band, PATTERN, replace(beams, R=R), replace(NOISY, scheme="embedded"), exact=False)
    assert not found.passed and not found.sensing_sinr.any()


def test_embedded_streams_are_sensed_alike_however_R_is_split():
    band, _ = random_case(3, 0.2, rows=2, users=2)
    antennas, rng = band.tx.shape[1], np.random.default_rng(0)
    root, u = complex_normal(rng, 2, antennas, antennas), complex_normal(rng, 2, 2, band.rx.shape[1])
    R, service = root @ root.conj().mT, replace(NOISY, scheme="embedded")
    sinrs = []
    for share in (0.0, 0.9):
        w = share * root.mT[:, :2]
        beams = Beams(w, R - w.mT @ w.conj(), u, R)
        sinrs.append(certify(band, PATTERN, beams, service, exact=False).sensing_sinr.tolist())
    assert sinrs[0] == sinrs[1] and min(sinrs[0]) > 0
    unsound = certify(band, PATTERN, replace(beams, R=-R), service, exact=False)
    assert not unsound.passed and not unsound.sensing_sinr.any()
    with pytest.raises(InputError, match="R must be finite and of R0's shape"):
        certify(band, PATTERN, replace(beams, R=R[:1]), service, exact=False)


def test_what_the_factor_leaves_disturbs_in_the_echo_of_another_target():
    silent, faint = Service(user_noise_w=1e-30, echo_noise_w=1e-30), np.diag([0, 1e-15, 1])
    h, a = np.array([[[1e-3, 0, 0]]]), np.array([[[0, 0, 1], [0, 1, 0]]])
    radii = np.zeros((1, 1)), np.zeros((1, 2)), np.zeros((1, 2))
    band = Band(np.eye(3), np.eye(1), h, a, np.ones((1, 2, 1, 1)), None, np.ones(2), *radii, PATTERN)
    bounds, exact = both(band, Beams([[[1, 0, 0]]], [faint], np.ones((1, 2, 1))), silent)
    assert exact.sensing_sinr[0] / 4 < bounds.sensing_sinr[0] <= exact.sensing_sinr[0]


def test_rounding_that_the_bounds_cannot_excuse_is_judged_exactly():
    R = 0.25 * np.eye(2) + 1e-13 * np.diag([1, 0])
    bounds, exact = embedded(R, covertness=4e-12)
    assert bounds.passed and bounds.dep_any_receiver == exact.dep_any_receiver


def test_wardens_who_pool_are_not_cleared_by_bounds_that_could_not_be_made():
    """The exact certificate takes this negative power for rounding, and the bounds do not."""
    a = np.array([[[0, 1.0], [0.1, 1.0]]])
    radii = np.zeros((1, 1)), np.zeros((1, 2)), np.zeros((1, 2))
    band = Band(
        np.eye(2), np.eye(1), [[[1.0, 0]]], a, np.ones((1, 2, 1, 1)), None, np.ones(2), *radii, PATTERN
    )
    beams = Beams([[[0.3, 0]]], [np.diag([-0.4e-12, 0.5])], np.ones((1, 2, 1)))
    found = certify(band, PATTERN, beams, replace(NOISY, wardens_pool=True, warden_noise_w=1e-9), exact=False)
    assert found.exact and found.dep.min() > 0.9 and found.dep_pooled == 0
