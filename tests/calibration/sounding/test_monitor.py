import numpy as np
import pytest

from isaccd.calibration.sounding.monitor import check_report
from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene

STACK = ideal_stack(Geometry())
PATTERN, OTHER = (STACK.pattern(s) for s in np.random.default_rng(0).integers(8, size=(2, 3, 25)))
ESTIMATE = random_scene(Geometry(), 0).widened(error_tx=0.01)


def report(h, pattern=PATTERN, snr_db=None, seed=0):
    rng = np.random.default_rng(seed)
    rows = h.conj() @ pattern.G
    noise = np.mean(np.abs(rows) ** 2, axis=1) * (0 if snr_db is None else 10 ** (-snr_db / 10))
    rows = rows + np.sqrt(noise)[:, None] * complex_normal(rng, *rows.shape)
    rows *= np.exp(2j * np.pi * rng.random((len(rows), 1)))
    return {"effective_h": rows, "effective_noise": noise, "effective_states": pattern.states}


def moved(share, seed):
    """Channels moved by this share of their radius, in a direction that the radio can see."""
    step = complex_normal(np.random.default_rng(seed), 3, 6)
    h = ESTIMATE.h.conj() @ PATTERN.basis
    step -= h.conj() * ((step * h).sum(axis=1) / (np.abs(h) ** 2).sum(axis=1))[:, None]  # no mere turn
    step *= (share * ESTIMATE.h_radius / np.linalg.norm(step, axis=1))[:, None]
    return ESTIMATE.h + step @ PATTERN.basis.T


@pytest.mark.parametrize("snr_db", [None, 40, 10])
def test_no_channel_within_the_radius_gives_a_hold(snr_db):
    for seed in range(100):
        assert check_report(report(moved(1, seed), snr_db=snr_db, seed=seed), ESTIMATE, PATTERN).passed


@pytest.mark.parametrize(("share", "snr_db"), [(1.05, None), (5, 50), (30, 30)])
def test_a_channel_beyond_the_radius_and_the_noise_gives_a_hold(share, snr_db):
    for seed in range(20):
        check = check_report(report(moved(share, seed), snr_db=snr_db, seed=seed), ESTIMATE, PATTERN)
        assert not check.passed
        assert f"user {check.user}'s" in check.reason


def test_a_perfect_report_passes():
    check = check_report(report(ESTIMATE.h), ESTIMATE, PATTERN)
    assert check.passed
    assert check.residual < 1e-12


def test_a_report_from_another_pattern_is_not_compared():
    assert check_report(report(ESTIMATE.h, OTHER), ESTIMATE, PATTERN) is None
    assert check_report({}, ESTIMATE, PATTERN) is None


def test_a_board_that_changed_its_pattern_unnoticed_gives_a_hold():
    fields = report(ESTIMATE.h, OTHER, 30) | {"effective_states": PATTERN.states}
    assert not check_report(fields, ESTIMATE, PATTERN).passed


def test_flat_arrays_give_the_same_result():
    fields = report(moved(0.5, 1), snr_db=30)
    flat = {name: array.ravel() for name, array in fields.items()}
    assert check_report(flat, ESTIMATE, PATTERN) == check_report(fields, ESTIMATE, PATTERN)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"effective_h": np.ones((6, 3))}, r"effective_h has shape \(6, 3\)"),
        ({"effective_h": np.full((3, 6), np.nan)}, "non-finite"),
        ({"effective_states": None}, "effective_states is missing"),
        ({"effective_noise": -1.0}, "effective_noise"),
        ({"effective_noise": [1.0, 1.0]}, "effective_noise"),
    ],
)
def test_a_malformed_report_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        check_report(report(ESTIMATE.h) | change, ESTIMATE, PATTERN)
