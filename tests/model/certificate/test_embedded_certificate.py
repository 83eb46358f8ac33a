"""The certificate of embedded streams, on cases that are small enough to work out on paper."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from isaccd.model import Band, Beams, Geometry, InputError, Plan, Service, certify, ideal_stack
from isaccd.model.certificate.any_receiver import TRANSMITTER_FLOOR, any_receiver_divergence
from isaccd.model.certificate.detection import dep_for

PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
SERVICE = Service(max_power_w=5, user_noise_w=1, warden_noise_w=1, echo_noise_w=1, scheme="embedded")
ADDITIVE = replace(SERVICE, scheme="additive")
# The radar sends 3 W and 2 W. The user's stream takes over all of antenna 1, which the warden hears too.
R = np.diag([3.0, 2.0])[None]
BEAMS = Beams([[[math.sqrt(3), 0]]], [np.diag([0, 2])], np.ones((1, 1, 1)), R)
IN_LINE = np.array([[[1, 0j]]])
BAND = Band(
    tx=np.eye(2, dtype=complex),
    rx=np.eye(1, dtype=complex),
    h=IN_LINE,
    a=IN_LINE,
    left=np.ones((1, 1, 1, 1), complex),
    right=None,
    alpha=np.ones(1, complex),
    h_radius=np.zeros((1, 1)),
    a_radius=np.full((1, 1), 9.0),
    echo_radius=np.zeros((1, 1)),
    pattern=PATTERN,
)


def violations(beams=BEAMS, **limits):
    return certify(BAND, PATTERN, beams, replace(SERVICE, **limits)).violations


def nu(x):
    return x - math.log1p(x)


def test_a_warden_in_line_with_the_user_learns_nothing_whatever_its_radius():
    certificate = certify(BAND, PATTERN, BEAMS, SERVICE)
    assert certificate.passed and not certificate.shortfalls
    assert certificate.rate == pytest.approx([2.0]) and certificate.sensing_sinr == pytest.approx([3.0])
    assert certificate.dep_any_receiver == pytest.approx(1, abs=1e-12)
    assert certificate.dep.tolist() == [certificate.dep_any_receiver]
    assert certificate.dep_margin == pytest.approx([0.1]) and certificate.excess_ratio < 1e-12
    assert (
        "warden 1 has a DEP of 0.0000"
        in certify(BAND, PATTERN, replace(BEAMS, R=None), ADDITIVE).violations[0]
    )


@pytest.mark.parametrize("step", [1e-10, -1e-10, 1e-10j])
def test_any_difference_from_R_beyond_rounding_is_refused(step):
    (found,) = violations(replace(BEAMS, R=R + step * np.array([[0, 1], [0, 0]])))
    assert found.startswith("R0 and the streams do not add up to R, but differ by 1e-10 W")
    assert not violations(replace(BEAMS, R=R * (1 + 1e-13)))


def test_one_subband_that_differs_is_enough_however_weak_it_is():
    band = BAND.of_rows(np.zeros(2, np.intp))
    scales = np.array([1, 1e-8])[:, None, None]
    beams = Beams(BEAMS.w * scales**0.5, BEAMS.R0 * scales, np.ones((2, 1, 1)), R * scales)
    assert certify(band, PATTERN, beams, SERVICE).passed
    (found,) = certify(band, PATTERN, replace(beams, R=beams.R * [[[1]], [[1 + 1e-6]]]), SERVICE).violations
    assert found.endswith("differ by 3e-14 W")


def test_the_dep_of_a_difference_is_pinskers_bound_on_its_eigenvalues():
    certificate = certify(BAND, PATTERN, replace(BEAMS, R=R / [1.004, 0.999]), SERVICE)
    told = nu(0.004) + nu(-0.001)
    assert certificate.dep_any_receiver == pytest.approx(1 - math.sqrt(500 * told))
    assert nu(certificate.excess_ratio[0]) == pytest.approx(told)
    assert len(certificate.violations) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("off", [BEAMS.R0, R * [1, -1], 0 * R])
def test_a_radio_that_would_send_something_else_is_certainly_detected(off):
    certificate = certify(BAND, PATTERN, replace(BEAMS, R=off), SERVICE)
    assert certificate.dep_any_receiver == 0 and np.isfinite(certificate.excess_ratio).all()
    assert "a receiver of every antenna has a DEP of 0.0000" in certificate.violations[1]


def test_rounding_in_a_direction_that_R_leaves_empty_limits_the_listening_time():
    singular = Beams(BEAMS.w, 0 * R, BEAMS.u, [np.diag([3, 0])])
    assert not violations(singular)
    (found,) = violations(singular, warden_samples=10**9)
    assert found.startswith("a receiver of every antenna")
    assert not violations(warden_samples=10**9)


def test_the_divergence_allows_for_its_own_rounding_and_for_the_transmitters_floor():
    w, off = np.array([[[2, 0j]]]), np.diag([4, 0j])[None]
    unseen = 3 * 2.0**-53 / TRANSMITTER_FLOOR
    assert any_receiver_divergence(w, 0 * off, off) == pytest.approx(2 * nu(unseen), rel=1e-3)
    assert any_receiver_divergence(0 * w, 0 * off, 0 * off) == 0
    assert any_receiver_divergence(w, 0 * off, np.diag([4, 1e9])[None]) == math.inf


def test_the_divergence_is_that_of_two_gaussians():
    rng = np.random.default_rng(0)
    w, root, other = (rng.normal(size=(4, n, 3, 2)) @ [1, 1j] for n in (2, 3, 3))
    R0, off = root @ root.conj().mT, other @ other.conj().mT
    ratio = np.linalg.solve(off, R0 + np.einsum("fki,fkj->fij", w, w.conj()))
    expected = np.mean(np.trace(ratio, axis1=1, axis2=2).real - 3 - np.linalg.slogdet(ratio)[1])
    assert any_receiver_divergence(w, R0, off) == pytest.approx(expected, rel=1e-6)
    assert dep_for(2e-5, 1000) == pytest.approx(0.9) and dep_for(1, 1000) == 0


def test_R0_must_be_a_covariance_even_where_the_sum_is_right():
    with pytest.raises(InputError, match="R0 is no covariance"):
        violations(Beams([[[2, 0]]], [np.diag([-1, 2])], BEAMS.u, R))


def test_both_power_limits_hold():
    assert "over the budget" in violations(max_power_w=4.9)[0]
    assert "antenna 1 sends 3 W" in violations(max_antenna_power_w=2.9)[0]


@pytest.mark.parametrize(
    ("beams", "service", "cause"),
    [
        (replace(BEAMS, R=None), SERVICE, "the scheme is embedded"),
        (BEAMS, ADDITIVE, "the scheme is additive"),
        (replace(BEAMS, R=R[0]), SERVICE, "R must be finite and of R0's shape"),
        (replace(BEAMS, R=R * np.nan), SERVICE, "R must be finite"),
    ],
)
def test_beams_of_the_wrong_kind_are_named(beams, service, cause):
    with pytest.raises(InputError, match=cause):
        certify(BAND, PATTERN, beams, service)


@pytest.mark.parametrize("keys", [{"scheme": "Embedded"}, {"search_share": 1.1}, {"search_share": math.nan}])
def test_a_service_names_a_bad_scheme_or_share(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        Service(**keys)


def test_an_uncertified_min_rate_is_said_and_is_no_hold():
    plan = Plan(BAND, PATTERN, BEAMS, replace(SERVICE, min_rate=2.5))
    assert plan.covert and not plan.reason
    assert plan.shortfall == "user 1 gets 2 bit/s/Hz, under min_rate = 2.5"
    assert plan.held("why").shortfall == Plan(BAND, PATTERN, BEAMS, SERVICE).shortfall == ""


def test_a_hold_sends_all_of_R_and_a_copy_is_certified_again():
    plan = Plan(BAND, PATTERN, BEAMS, SERVICE)
    hold = plan.held("why")
    assert not hold.covert and not hold.beams.w.any() and hold.certificate.passed
    assert np.array_equal(hold.beams.R0, R) and np.array_equal(hold.beams.R, R)
    assert pickle.loads(pickle.dumps(plan)).dep_any_receiver == plan.certificate.dep_any_receiver
    assert plan.is_for(BAND, PATTERN)
    assert not plan.is_for(replace(BAND), PATTERN) and not plan.is_for(BAND, replace(PATTERN))


def test_an_additive_plan_shows_what_any_receiver_would_learn():
    beams = Beams([[[math.sqrt(0.012), 0]]], R, BEAMS.u)
    plan = Plan(BAND, PATTERN, beams, ADDITIVE)
    assert plan.certificate.dep_any_receiver is None
    assert plan.dep_any_receiver == pytest.approx(1 - math.sqrt(500 * nu(0.004)))
    assert Plan(BAND, PATTERN, replace(BEAMS, R=None), ADDITIVE).dep_any_receiver == 0
