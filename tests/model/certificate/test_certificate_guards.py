"""The certificate's guards, each on a case that is small enough to work out on paper."""

from dataclasses import replace

import numpy as np
import pytest

from isaccd.model import Band, Beams, Geometry, InputError, Plan, Service, certify, ideal_stack
from isaccd.model.certificate.certify import SINR_FLOOR_DB
from isaccd.model.certificate.detection import (
    dep_bound,
    dep_exact,
    divergence,
    divergences,
    max_excess_ratio,
    ratio_for,
    samples_to_detect,
)
from isaccd.model.certificate.worst_case import ball_minimum, ratio_minimum

PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
SERVICE = Service(max_power_w=5, user_noise_w=1, warden_noise_w=1, echo_noise_w=1)
# Antenna 1 sends the user's stream with 1 W, and antenna 2 the artificial noise with 4 W.
BEAMS = Beams([[[1, 0]]], [np.diag([0, 4])], np.ones((1, 2, 1)))


def band(alpha=(1.0, 0.5)):
    """The user hears only antenna 1, and the wardens only antenna 2. Every radius is zero."""
    wardens = len(alpha)
    a = np.tile([0j, 1], (1, wardens, 1))
    return Band(
        tx=np.eye(2, dtype=complex),
        rx=np.eye(1, dtype=complex),
        h=np.array([[[1, 0j]]]),
        a=a,
        left=np.ones((1, wardens, 1, 1), complex),
        right=a[:, :, None],
        alpha=np.array(alpha, complex),
        h_radius=np.zeros((1, 1)),
        a_radius=np.zeros((1, wardens)),
        echo_radius=np.zeros((1, wardens)),
        pattern=PATTERN,
        reciprocal=False,
    )


def violations(beams=BEAMS, **limits):
    return certify(band(), PATTERN, beams, replace(SERVICE, **limits)).violations


def test_the_figures():
    certificate = certify(band(), PATTERN, BEAMS, SERVICE)
    assert certificate.dep_margin == pytest.approx([0.1, 0.1])
    assert certificate.sensing_sinr == pytest.approx([4 / (1 + 1), 1 / (4 + 1)])
    assert certificate.worst_sinr_db == pytest.approx(10 * np.log10(1 / 5))
    assert certify(band((1.0, 0.0)), PATTERN, BEAMS, SERVICE).worst_sinr_db == pytest.approx(SINR_FLOOR_DB)
    assert certify(band(()), PATTERN, replace(BEAMS, u=np.ones((1, 0, 1))), SERVICE).worst_sinr_db == 0


def test_a_target_with_no_receive_beam_is_not_sensed():
    deaf = replace(BEAMS, u=np.zeros((1, 2, 1)))
    assert certify(band(), PATTERN, deaf, SERVICE).sensing_sinr.tolist() == [0, 0]


def test_a_limit_may_be_met_but_not_passed():
    assert violations(max_antenna_power_w=4) == ()
    assert violations(max_antenna_power_w=3.999) == ("antenna 2 sends 4 W, over its limit of 3.999 W",)
    assert violations(max_power_w=4.999) == ("the power of 5 W is over the budget of 4.999 W",)
    leaking = replace(BEAMS, w=[[[0.5, 0.5]]])
    assert violations(leaking)[0].endswith("under 1 - covertness = 0.9")


def test_a_hold_is_not_covert_even_if_its_beams_would_pass():
    hold = Plan(band(), PATTERN, BEAMS, replace(SERVICE, min_rate=0.0), "a test")
    assert hold.certificate.passed
    assert (hold.covert, hold.reason) == (False, "a test")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"R0": [[[1, np.nan], [np.nan, 1]]]}, "R0 must be finite"),
        ({"u": np.full((1, 2, 1), np.inf)}, "u must be finite"),
        ({"R0": [[[1, 0.1], [0, 1]]]}, "no covariance"),
        ({"w": [[[1e200, 0]]]}, "too large"),
    ],
)
def test_unsound_beams_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        violations(replace(BEAMS, **change))


def test_a_ratio_that_cannot_be_proved_gives_no_rate_and_no_cover():
    service = replace(SERVICE, user_noise_w=1e-200, warden_noise_w=1e-200)
    unmasked = Beams([[[1, 1]]], np.zeros((1, 2, 2)), BEAMS.u)
    certificate = certify(band(), PATTERN, unmasked, service)
    assert (certificate.rate.tolist(), certificate.dep.tolist()) == ([0], [0, 0])


def test_a_ratio_is_met_from_below():
    one, centre = np.ones((1, 1), complex), np.array([2 + 0j])
    for radius, least in ((0.0, 4 / 5), (1.0, 1 / 2)):
        assert least * (1 - 1e-8) < ratio_minimum(one, one, 1.0, centre, radius) < least


def test_a_ball_with_no_radius_or_no_form_gives_its_centre():
    centre = np.array([1j, 2])
    for eigenvalues, radius, least in (([1.0, -2.0], 0.0, -7), ([0.0, 0.0], 1.0, 0)):
        point = np.zeros(2, complex)
        assert ball_minimum(np.array(eigenvalues), centre, radius, point) == least
        assert point.tolist() == centre.tolist()


def test_the_lowest_axis_may_be_any_and_the_centre_need_not_lie_along_it():
    """2·y₁² − y₂² is least on the unit circle around (1, 0) where y₁ = 1/3."""
    point = np.empty(2, complex)
    assert ball_minimum(np.array([2.0, -1.0]), np.array([1, 0j]), 1.0, point) == pytest.approx(-1 / 3)
    assert abs(point) == pytest.approx([1 / 3, np.sqrt(5) / 3])


def test_the_forms_of_the_dep_agree():
    x = np.array([max_excess_ratio(0.1, 1000)])
    assert dep_bound(x, 1000) == pytest.approx(0.9, abs=1e-12)
    assert samples_to_detect(x, 0.1) == pytest.approx(1000)
    # With one sample and x = 1 the threshold is ln 2: false alarms 1/4, and misses 1/2.
    assert dep_exact(np.ones(1), 1) == pytest.approx(0.75)


def test_a_band_tells_as_much_as_its_subbands_do_on_average():
    rows = np.array([[0.0, 1e-3, 0.0], [2e-3, 50.0, 0.0]])
    told = divergence(rows).mean(axis=0)
    assert divergence(ratio_for(told)) == pytest.approx(told, rel=1e-9)


def test_the_divergences_of_a_few_wardens_are_those_of_the_formula():
    ratios = np.array([0.0, 1e-3, np.e - 1, np.inf])
    assert divergences(ratios)[:3] == pytest.approx([0, 1e-6 / 2 - 1e-9 / 3, np.e - 2], rel=1e-6)
    assert divergences(ratios) == pytest.approx(divergence(ratios).tolist())
