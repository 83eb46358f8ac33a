"""From a survey to a calibration, or to a refusal that says what to change."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from ...model import Geometry, InputError, Stack
from ...model.stack.geometry import PropagationModel
from ..sounding.samples import average
from ..store.file import Calibration, per_layer, timestamp
from ..store.survey import Survey
from .corrections import Corrections, StackFit
from .first_guess import first_guess, wiring_fault
from .least_squares import ProbeData, expected_decrease, minimise, progress
from .model_error import MAX_MODEL_ERROR, beyond_noise, model_error
from .network.choice import Report, richer_fit
from .network.posterior import network_posterior
from .nominal import NominalModel
from .posterior import nominal_posterior
from .refusals import check_error, check_nominal
from .stuck import reclassified
from .unseen import leakage, room_echoes

# The least survey: each fold of the cross-validation has six patterns, and the fit is well overdetermined.
_MIN_PATTERNS = 30
_LEAST_NUMBERS_PER_PARAMETER = 4
# A first misfit over this is worth a search for a wrongly wired layer, on so many of the patterns.
_WIRING_MISFIT = 0.15
_WIRING_PATTERNS = 100
# So many candidates are fitted at most, of those whose first misfit is within this factor of the best.
_MOST_STARTS = 4
_CLOSE_FACTOR = 1.3
# A later candidate must beat an earlier one by these factors: on the first misfit, and on the fitted χ².
_MISFIT_MARGIN = 1.003
_CHI2_MARGIN = 1.02
# Crosstalk is tried between neighbouring antennas, and between those up to five places apart.
_CROSSTALK_REACHES = (1, 5)
# The score test for crosstalk or misplaced antennas must pass by so many standard deviations.
_ANTENNA_EFFECT_SIGMAS = 4
_STUCK_ATOM_ROUNDS = 4  # bounds the time if an atom's verdict keeps changing


def fit_stack(
    survey: Survey,
    base: Calibration,
    phase_bits: int | Sequence[int],
    max_error: float = MAX_MODEL_ERROR,
    report: Report = lambda _: None,
    room_echo_db: float | None = None,
) -> Calibration:
    """`base` brings any measured cells and matrices; its own fit, if it has one, plays no part.

    `room_echo_db` states the room's echoes, which one probe cannot measure.
    """
    geometry = survey.geometry
    base = base.unfitted()
    check_size(geometry, len(np.unique(survey.codes, axis=0)), len(survey.probes))

    # The nominal model, from whichever candidate fits best.
    designed = base.stack(geometry, phase_bits)
    data, noise_freedom = _observations(survey, designed, report)
    nominal = _best_model(_candidates(survey, base, designed), data, report)
    check_nominal(nominal, geometry, data, max_error)

    # Further effects, if it leaves more than noise.
    richer = learned = None
    if beyond_noise(data.cost(nominal) / (data.freedom - len(nominal.vector)), 1.0, data, noise_freedom):
        report("the nominal model leaves more than noise, so richer ones are tried")
        richer = richer_fit(nominal, data, noise_freedom, report)

    # The error that is left.
    report("judging the fit on measurements kept out of it")
    if richer is None:
        posterior = nominal_posterior(nominal, data)
    else:
        posterior = network_posterior(richer)
        learned = richer.layout.learned(richer.entries(), tuple(richer.effects)[1:])
    echoes = room_echoes(nominal, richer, room_echo_db)
    error = model_error(
        posterior, data, noise_freedom, nominal.field_scales, echoes, leakage(nominal, richer)
    )
    fit = StackFit(
        corrections=nominal.corrections,
        model_error_tx=float(error.total[0]),
        model_error_rx=float(error.total[1]),
        noise_error=error.from_noise,
        residuals=error.residuals,
        noise=error.noise,
        unexplained=error.unexplained,
        probe_errors=nominal.probe_errors,
        error_floor=error.floor,
        parts=error.parts,
        learned=learned,
        probe_gain_dbi=survey.probe_gain_dbi,
    )
    check_error(fit, max_error, posterior, data, echoes)
    bits = () if base.cells else per_layer(phase_bits, geometry)
    return replace(base, geometry=geometry, fit=fit, phase_bits=bits, created=timestamp())


def check_size(geometry: Geometry, patterns: int, probes: int) -> None:
    """Refuse a survey that cannot be enough, before anybody waits for it."""
    antennas = geometry.tx_antennas + geometry.rx_antennas
    if geometry.atom_count < max(geometry.tx_antennas, geometry.rx_antennas):
        raise InputError("a stack with fewer atoms in a layer than antennas has no model error to state")
    # A complex gain for each atom and chain, and three numbers for each layer's shift and each probe.
    parameters = 2 * (geometry.layers * geometry.atom_count + antennas) + 3 * (geometry.layers + probes)
    numbers_per_pattern = 2 * probes * (antennas - 1)  # real ones, less a phase for each side
    needed = max(_MIN_PATTERNS, math.ceil(_LEAST_NUMBERS_PER_PARAMETER * parameters / numbers_per_pattern))
    if patterns < needed:
        raise InputError(
            f"{patterns} patterns are too few to fit {parameters} parameters: "
            f"raise --patterns to at least {needed}, or add probes"
        )


def _observations(survey: Survey, designed: Stack, report: Report) -> tuple[ProbeData, int]:
    tx_antennas = survey.geometry.tx_antennas
    isotropic = survey.samples / 10 ** (survey.probe_gain_dbi / 20)
    sides = [average(samples, "probe") for samples in np.split(isotropic, [tx_antennas], axis=-1)]
    if dropped := max(side.dropped for side in sides):
        report(f"dropped the first {dropped} samples of each pattern, taken while the stack settled")
    rows = np.concatenate([side.rows for side in sides], axis=-1)
    noise = np.hstack([np.broadcast_to(side.noise[:, None], side.rows.shape[1:]) for side in sides])
    noise_freedom = min(side.freedom for side in sides)
    return ProbeData(survey.states(designed), rows, noise, tx_antennas), noise_freedom


def _candidates(survey: Survey, base: Calibration, designed: Stack) -> list[NominalModel]:
    """Both signs and both formulas of propagation, and both senses of the states. The config's are first."""
    assert designed.table is not None
    other = "paper" if survey.geometry.convention == "physical" else "physical"
    flipped = replace(designed, geometry=replace(survey.geometry, convention=other))
    conjugates = {name: matrix.conj() for name, matrix in base.matrices.items()}
    own_mirror_image = np.allclose((designed.table * designed.table[..., :1].conj()).imag, 0)
    formulas = sorted(get_args(PropagationModel), key=lambda name: name != survey.geometry.propagation_model)
    return [
        NominalModel(
            stack,
            matrices,
            survey.probes,
            Corrections.none(stack.geometry, mirrored, formula),
            0 * survey.probes,
        )
        for stack, matrices in ((designed, base.matrices), (flipped, conjugates))
        for formula in formulas
        for mirrored in ((False,) if own_mirror_image else (False, True))
    ]


def _best_model(candidates: list[NominalModel], data: ProbeData, report: Report) -> NominalModel:
    starts = [first_guess(model, data) for model in candidates]
    best = min(misfit for _, misfit in starts)
    if best > _WIRING_MISFIT and (fault := wiring_fault(candidates, data[:_WIRING_PATTERNS], best)):
        raise InputError(f"{fault}, and measure again with --restart")
    # Where the measurements cannot tell two candidates apart, the first, which follows the config, is kept.
    close = [
        (model, misfit * _MISFIT_MARGIN**rank)
        for rank, (model, misfit) in enumerate(starts)
        if misfit <= _CLOSE_FACTOR * best
    ]
    model = starts[0][0]
    cost = np.inf
    for start, _ in sorted(close, key=lambda each: each[1])[:_MOST_STARTS]:
        trial, trial_cost = _fit(start, data, report)
        if _CHI2_MARGIN * trial_cost < cost:
            model = trial
            cost = trial_cost
        if cost < _CHI2_MARGIN * data.freedom:
            break
    return _refined(model, cost, data, report)


def _refined(model: NominalModel, cost: float, data: ProbeData, report: Report) -> NominalModel:
    """Add the antennas' own effects, each only if the measurements show it: every parameter raises ρ.

    This is a score test. With no such effect, n further parameters lower χ² by n ± √(2n).
    """
    while True:
        wider = [replace(model, crosstalk_reach=reach) for reach in _CROSSTALK_REACHES]
        wider.append(replace(model, antennas_move=True))
        chosen = None
        best = 0.0
        for trial in wider:
            added = len(trial.vector) - len(model.vector)
            if added <= 0:
                continue
            decrease = expected_decrease(trial, data) / data.noise_scale(cost)
            evidence = decrease - added - _ANTENNA_EFFECT_SIGMAS * np.sqrt(2 * added)
            if evidence > best:
                chosen = trial
                best = evidence
        if chosen is None:
            return model
        model, cost = _fit(chosen, data, report)


def _fit(model: NominalModel, data: ProbeData, report: Report) -> tuple[NominalModel, float]:
    """Fit, and fit again while atoms change between working and stuck."""
    on_step = progress(report, "fitting")
    model, cost = minimise(model, data, on_step)
    for _ in range(_STUCK_ATOM_ROUNDS):
        if (changed := reclassified(model, data, data.noise_scale(cost))) is None:
            break
        model, cost = minimise(changed, data, on_step)
    return model, cost
