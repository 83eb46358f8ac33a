"""A small multiport stack in a room. The simulator solves its ports with arithmetic of its own."""

from dataclasses import replace

import numpy as np
import pytest

import isaccd
from isaccd.calibration.fit import model_error
from isaccd.calibration.fit.corrections import Corrections
from isaccd.calibration.fit.least_squares import ProbeData
from isaccd.calibration.fit.network import posterior
from isaccd.calibration.fit.network.linearised import Linearised
from isaccd.calibration.fit.network.newton import NetworkFit, parameter_gradient
from isaccd.calibration.fit.network.terms import TermBuilder
from isaccd.calibration.fit.nominal import NominalModel
from isaccd.calibration.fit.procedure import fit_stack
from isaccd.calibration.sounding.channels import estimate_channels, sounding_states
from isaccd.calibration.sounding.patterns import focused_states, random_states
from isaccd.calibration.store.describe import as_json, describe
from isaccd.calibration.store.file import Calibration, save_calibration
from isaccd.calibration.store.survey import Survey
from isaccd.model import Geometry, InputError, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.model.stack.phases import aligned
from isaccd.simulation.hardware.imperfect import Flaws, true_errors
from isaccd.simulation.hardware.multiport import NetworkFlaws, flawed_stack
from isaccd.simulation.hardware.sounder import PROBES, in_room, observe, survey_samples

GEOMETRY = Geometry(layers=2, atoms=(4, 3), tx_antennas=3, rx_antennas=3, convention="physical")
BITS = 2
CASCADE = NetworkFlaws(Flaws(stuck_atoms=0), 0.0, None, None, 0.0, None)
TRUTH, PLAIN = (flawed_stack(GEOMETRY, BITS, 0, flaws) for flaws in (NetworkFlaws(), CASCADE))
IDEAL = Calibration(GEOMETRY.carrier_hz)


@pytest.fixture(autouse=True, scope="module")
def fewer_draws():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model_error, "_PATTERNS", 20)
        patch.setattr(posterior, "_MOST_DRAWS", 6)
        yield


def survey(truth=PLAIN, patterns=100, probes=3, echo_db=None):
    rng = np.random.default_rng(0)
    states = random_states(truth, rng, patterns)
    rows = echo_db and in_room(GEOMETRY, PROBES[:probes], echo_db)
    samples = survey_samples(truth, states, PROBES[:probes], 33, 4, rng, rows)
    return Survey(GEOMETRY, PROBES[:probes], states, samples)


def slack(truth, calibration):
    """The stated ρ over the largest true error on fresh patterns, on the side where that is least."""
    stack, rng = calibration.stack(GEOMETRY, BITS), np.random.default_rng(9)
    states = np.concatenate([random_states(stack, rng, 30), focused_states(stack, rng, 30)])
    errors = np.array([true_errors(truth.pattern(each), stack.pattern(each)) for each in states])
    return min([stack.model_error_tx, stack.model_error_rx] / errors.max(axis=0))


@pytest.fixture(scope="module")
def whole():
    return fit_stack(survey(TRUTH, 250, 4, echo_db=-30), IDEAL, BITS)


@pytest.mark.parametrize("bounces", [False, True])
def test_products_with_the_jacobian_match_finite_differences_and_each_other(bounces):
    rng, geometry = np.random.default_rng(0), replace(GEOMETRY, layers=3)
    corrections = Corrections.none(geometry, formula="passive")
    nominal = NominalModel(
        ideal_stack(geometry, [1, 2, 2]), {}, PROBES[:2], corrections, np.zeros((2, 3)), 1, True
    )
    terms, states = TermBuilder(nominal), random_states(nominal.stack, rng, 4)
    data = ProbeData(states, nominal.predict(states), np.full((2, 6), 1e-18), 3)
    fit = NetworkFit.empty(terms.layout, data, np.ones(4)).with_effect("nominal", terms.nominal())
    for name, make in terms.effects.items():
        fit = fit.with_effect(name, make()) if bounces or name != "bounces" else fit
    entries = terms.layout.split(fit.entries())
    predicted = entries.rows @ terms.layout.stack(fit.entries()).transfers(states)
    data = replace(data, rows=predicted)
    linear, step = Linearised(terms.layout, fit.entries(), data), complex_normal(rng, len(fit.x))
    assert np.linalg.norm(linear.residuals) < 1e-5 * np.sqrt(data.power)

    ahead, behind = (Linearised(terms.layout, fit.entries(h * step), data).residuals for h in (1e-4, -1e-4))
    change = linear.times(fit.basis @ step)
    assert np.linalg.norm((behind - ahead) / 2e-4 - change) < 2e-3 * np.linalg.norm(change)
    seen = complex_normal(rng, *change.shape)
    pulled = parameter_gradient(fit.basis, linear.adjoint_times(seen))
    assert np.vdot(pulled, step).real == pytest.approx(np.vdot(seen, change).real, rel=1e-3)


def test_the_whole_flawed_stack_is_learned_and_its_bound_holds(whole):
    shown = as_json(whole)["fit"]
    assert {"states", "echoes", "leakage", "bounces"} <= set(shown["effects"])
    assert shown["unexplained"] < 0.01
    assert (shown["echo_db"], shown["leakage_db"]) == pytest.approx((-30, -30), abs=3)
    assert 1 < slack(TRUTH, whole) < 3
    assert "and reflections and coupling" in describe(whole)


def test_a_script_gets_the_learned_transfers_from_the_config(whole, tmp_path):
    save_calibration(whole, tmp_path / "stack.npz")
    (tmp_path / "lab.toml").write_text(
        '[surface]\nlayers = 2\natoms = [4, 3]\nphase_bits = 2\ncalibration = "stack.npz"\n'
        '[radio]\ntx_antennas = 3\nrx_antennas = 3\nchannel_convention = "physical"\n'
    )
    states = np.arange(24).reshape(2, 12) % 4
    stored = isaccd.load_stack(str(tmp_path / "lab.toml")).pattern(states)
    fitted = whole.stack(GEOMETRY, BITS).pattern(states)
    for name in ("G", "B", "triangle", "rx_triangle"):
        np.testing.assert_allclose(getattr(stored, name), getattr(fitted, name), atol=1e-12)


def test_users_are_sounded_past_the_leakage(whole):
    stack, rng = whole.stack(GEOMETRY, BITS), np.random.default_rng(0)
    h, states = random_scene(GEOMETRY, 0, users=10).h, sounding_states(stack, 60, coherent=False)
    rows = np.array([h.conj() @ TRUTH.pattern(each).G for each in states])
    noise = 1e-3 * np.mean(np.abs(rows) ** 2, axis=(0, 2))[:, None]
    found = estimate_channels(stack, states, observe(rows, noise, 4, rng).swapaxes(0, 1))
    assert (np.linalg.norm(aligned(found.h, h) - h, axis=1) < found.radius).all()
    assert (found.radius < 0.1 * np.linalg.norm(h, axis=1)).all()


def test_a_passive_stack_needs_only_the_nominal_model_and_a_probes_gain_is_taken_out():
    measured = survey()
    horns = replace(measured, samples=measured.samples * 10 ** (15 / 20), probe_gain_dbi=15.0)
    calibration = Calibration.from_bytes(fit_stack(horns, IDEAL, BITS).to_bytes())
    assert (calibration.fit.corrections.propagation_model, calibration.fit.learned) == ("passive", None)
    assert calibration.fit.model_error < 0.01 and slack(PLAIN, calibration) > 1
    assert 200 < as_json(calibration)["fit"]["more_patterns"]["patterns"] < 400
    assert "patterns would bring it to" in describe(calibration)


def test_a_lab_does_not_pass_by_removing_probes():
    fits = [fit_stack(survey(probes=count, echo_db=-20), IDEAL, BITS, np.inf) for count in (1, 3)]
    assert min(slack(PLAIN, each) for each in fits) > 1
    assert fits[0].fit.model_error > fits[1].fit.model_error


def test_the_bound_grows_to_cover_a_flaw_that_the_fit_has_no_term_for():
    truth = flawed_stack(GEOMETRY, BITS, 0, replace(CASCADE, bias_crosstalk_deg=4))
    calibration = fit_stack(survey(truth), IDEAL, BITS)
    assert calibration.fit.parts.unexplained_error > 3 * calibration.fit.noise_error
    assert slack(truth, calibration) > 1


def changed(factor):
    measured = survey()
    return replace(measured, samples=measured.samples * factor)


def drifting():
    return changed(np.exp(0.3j * np.linspace(-1, 1, 100)[:, None, None, None] * [1, 0, -1, 0, 1, -1]))


def disturbed():
    factor = np.ones((100, 1, 1, 6))
    factor[41, ..., ::2] = -1
    return changed(factor)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (drifting, "The chains or the stack drifted"),
        (disturbed, "mostly in pattern 42\\."),
        (lambda: survey(echo_db=-15), r"room echoes of -1\d dB reach the probes"),
        (lambda: survey(probes=1), "Add a probe elsewhere, or state the room's level with --room-echo-db"),
        (lambda: survey(flawed_stack(GEOMETRY, BITS, 0, replace(CASCADE, leakage_db=-15))), "Shield the rim"),
    ],
)
def test_a_refusal_names_the_real_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        fit_stack(make(), IDEAL, BITS, max_error=0.05)
