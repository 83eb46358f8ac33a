"""Errors are planted in a small stack, and the fit sees nothing of them but noisy measurements."""

from dataclasses import replace

import numpy as np
import pytest

from isaccd.calibration.cells.table import CellTable, board_codes
from isaccd.calibration.fit import model_error
from isaccd.calibration.fit.corrections import Corrections
from isaccd.calibration.fit.nominal import NominalModel
from isaccd.calibration.fit.procedure import fit_stack
from isaccd.calibration.sounding.patterns import focused_states, random_states
from isaccd.calibration.store.describe import as_json
from isaccd.calibration.store.file import Calibration
from isaccd.calibration.store.survey import Survey
from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.simulation.hardware.imperfect import Flaws, imperfect_stack, true_errors
from isaccd.simulation.hardware.sounder import PROBES, survey_samples

GEOMETRY = Geometry(layers=2, atoms=(4, 3), tx_antennas=3, rx_antennas=2)
DRAWING = ideal_stack(GEOMETRY)
TRUTH = imperfect_stack(DRAWING, Flaws(), seed=0)
IDEAL = Calibration(GEOMETRY.carrier_hz)


@pytest.fixture(autouse=True)
def fewer_trial_patterns(monkeypatch):
    monkeypatch.setattr(model_error, "_PATTERNS", 20)


def survey(truth=TRUTH, patterns=100, snr_db=33, probes=2, samples=4, geometry=GEOMETRY, seed=0):
    rng = np.random.default_rng(seed)
    states = random_states(truth, rng, patterns)
    codes = np.array([truth.board_codes(each) for each in states])
    measured = survey_samples(truth, states, PROBES[:probes], snr_db, samples, rng)
    return Survey(geometry, PROBES[:probes], codes, measured)


def fit(truth=TRUTH, base=IDEAL, bits=3, max_error=0.25, room_echo_db=None, **options):
    """Fit, and check that the stated model error covers the true one on fresh patterns."""
    measured = survey(truth, geometry=truth.geometry, **options)
    calibration = fit_stack(measured, base, bits, max_error, room_echo_db=room_echo_db)
    stack, rng = calibration.stack(truth.geometry, bits), np.random.default_rng(9)
    states = np.concatenate([random_states(stack, rng, 50), focused_states(stack, rng, 50)])
    errors = np.array([true_errors(truth.pattern(each), stack.pattern(each)) for each in states])
    assert (errors <= [stack.model_error_tx, stack.model_error_rx]).mean(axis=0).min() >= 0.99
    return calibration


def test_the_jacobian_matches_finite_differences():
    rng = np.random.default_rng(0)
    geometry = replace(GEOMETRY, layers=3)
    none = Corrections.none(geometry)
    model = NominalModel(ideal_stack(geometry), {}, PROBES[:2], none, np.zeros((2, 3)), 1, antennas_move=True)
    model = model.moved(0.02 * rng.standard_normal(len(model.vector)))
    states = random_states(model.stack, rng, 3)
    predicted, jacobian = model.jacobian(states)
    np.testing.assert_allclose(predicted, model.predict(states))
    for index, step in enumerate(1e-6 * np.eye(len(jacobian))):
        slope = (model.moved(step).predict(states) - model.moved(-step).predict(states)) / 2e-6
        frame = len(jacobian) - 6 <= index < len(jacobian) - 3
        np.testing.assert_allclose(
            jacobian[index], 0 if frame else slope, atol=1e-5 * np.abs(predicted).max()
        )


@pytest.mark.parametrize("seed", range(2))
def test_planted_errors_are_recovered(seed):
    truth = imperfect_stack(DRAWING, Flaws(chain_phase_deg=180), seed)
    calibration = fit(truth, seed=seed)
    assert calibration.fit.model_error_tx < 0.015
    stuck = (truth.table == truth.table[..., :1]).all(axis=2)
    np.testing.assert_array_equal(calibration.fit.corrections.stuck, stuck)
    table = calibration.stack(GEOMETRY, 3).table
    assert (table[stuck] == table[stuck][:, :1]).all()
    for hop in as_json(calibration)["fit"]["hops"].values():
        assert hop["gap_wl"] == pytest.approx(0.25 * 1.05, abs=0.002)


def test_a_state_that_is_inverted_is_learned():
    truth = imperfect_stack(DRAWING, Flaws(bad_states=1), 1)
    assert fit(truth).fit.model_error < 0.05


def test_crosstalk_and_misplaced_antennas_are_fitted_when_they_show():
    result = as_json(fit(imperfect_stack(DRAWING, Flaws(crosstalk=0.1, antenna_offset_wl=0.02), 1)))["fit"]
    assert result["crosstalk_db"] == pytest.approx(-20, abs=1)
    assert result["antenna_shift_wl"] > 0.005
    assert result["model_error_tx"] < 0.025


def test_one_probe_and_one_bit_are_enough_in_an_anechoic_room():
    truth = imperfect_stack(ideal_stack(replace(GEOMETRY, convention="physical"), 1), Flaws(), 2)
    assert fit(truth, bits=1, probes=1, patterns=150, room_echo_db=-60).fit.model_error_tx < 0.025


def test_a_dead_atom_is_named():
    table = TRUTH.table.copy()
    table[1, 5] = 0
    assert fit(replace(TRUTH, table=table)).fit.corrections.stuck[1, 5]


def test_states_that_turn_the_other_way_are_recognised():
    truth = imperfect_stack(replace(DRAWING, table=DRAWING.table.conj()), Flaws(), 0)
    assert fit(truth).fit.corrections.mirrored


def test_the_fit_builds_on_measured_cells_and_matrices():
    controls = np.array([0.0, 3, 4, 9, 20])
    responses = np.array([[0.9, 0.6, 0.5, 0.7, 0.8]]) * np.exp(1j * np.radians([10, 70, 100, 190, 250]))
    between = TRUTH.between[0] * np.exp(1j * np.random.default_rng(0).standard_normal((12, 12)))
    cells = CellTable(controls, board_codes(controls), responses)
    base = Calibration(GEOMETRY.carrier_hz, (cells,), GEOMETRY, {"to_layer_2": between})
    truth = replace(imperfect_stack(base.stack(GEOMETRY, 3), Flaws(), 0), between=(between,))
    calibration = fit(truth, base)
    assert calibration.fit.model_error_tx < 0.02
    assert calibration.fit.corrections.stuck.sum() == 2


def test_a_misplaced_probe_is_measured_against_the_first():
    measured = replace(survey(), probes=PROBES[:2] + np.array([[0, 0, 0], [2, -1, 0.3]]))
    errors = fit_stack(measured, IDEAL, 3).fit.probe_errors
    np.testing.assert_allclose(errors[1], [-2, 1, 20 * np.log10(1.1)], atol=0.1)


def test_samples_taken_while_settling_are_dropped():
    measured, lines = survey(samples=6), []
    samples = measured.samples.copy()
    samples[:, :2] += 0.1 * np.roll(samples[:, :2], 1, axis=0)
    result = fit_stack(replace(measured, samples=samples), IDEAL, 3, report=lines.append).fit
    assert "dropped the first 2 samples" in lines[0]
    assert result.model_error_tx < 0.015


def changed(change, **options):
    measured = survey(**options)
    return replace(measured, samples=change(measured.samples.copy()))


def still_settling(samples):
    return samples + 0.5 ** np.arange(1, 5)[:, None, None] * np.roll(samples, 1, axis=0)


def dead_antenna(samples):
    samples[..., 4] = 0
    return samples


def unpowered_layer():
    return survey(replace(TRUTH, table=np.stack([TRUTH.table[0], TRUTH.table[1][:, [0] * 8]])))


def swapped_layers():
    measured = survey()
    return replace(measured, codes=measured.codes[:, ::-1])


def mirrored_layer():
    measured = survey()
    codes = measured.codes.copy()
    codes[:, 0] = codes[:, 0].reshape(-1, 3, 4)[..., ::-1].reshape(-1, 12)
    return replace(measured, codes=codes)


def alike(layers):
    """With these layers in one pattern throughout."""
    measured, rng = survey(probes=1), np.random.default_rng(0)
    codes = measured.codes.copy()
    codes[:, layers] = codes[:1, layers]
    return replace(measured, codes=codes, samples=survey_samples(TRUTH, codes, PROBES[:1], 33, 4, rng))


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (lambda: survey(patterns=20), "too few .* raise --patterns to at least 30"),
        (lambda: survey(snr_db=5), "SNR of .* raise the pilots' power"),
        (
            lambda: survey(snr_db=13, patterns=34, probes=1),
            "do not pin the stack down.* raise --patterns to about",
        ),
        (lambda: changed(still_settling), "still settling .* raise settle_ms"),
        (lambda: changed(dead_antenna), "rx antenna 2 shows nothing but noise"),
        (lambda: changed(np.zeros_like), "only zeros"),
        (lambda: changed(lambda samples: samples[::-1]), "neither noise nor explained"),
        (
            lambda: survey(
                imperfect_stack(ideal_stack(replace(GEOMETRY, convention="physical")), Flaws(), 0)
            ),
            'set channel_convention = "physical"',
        ),
        (unpowered_layer, "layer 2 does not follow its patterns"),
        (swapped_layers, "layers 1 and 2 are swapped"),
        (mirrored_layer, "layer 1 is mirrored: change its mirror_x,"),
        (lambda: alike([0, 1]), "1 patterns are too few"),
        (lambda: alike([1]), "do not pin the stack down"),
        (lambda: survey(ideal_stack(GEOMETRY, 4)), "measured with code 8"),
    ],
)
def test_measurements_that_cannot_be_trusted_are_refused_with_advice(make, advice):
    with pytest.raises(InputError, match=advice):
        fit_stack(make(), IDEAL, 3, max_error=0.1, room_echo_db=-60)
