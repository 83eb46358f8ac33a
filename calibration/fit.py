"""From a survey to a calibration, or to a refusal that says what to change."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..model import Geometry, InputError, Stack
from .corrections import Corrections, StackFit
from .file import Calibration, per_layer, timestamp
from .first_guess import first_guess, wiring_fault
from .forward import Forward
from .least_squares import Observations, minimise, promised_fall
from .model_error import MAX_MODEL_ERROR, ModelError, model_error
from .samples import average
from .stuck import reclassified
from .survey import Survey

_MIN_PATTERNS = 30
_NUMBERS_PER_PARAMETER = 4
# A misfit over this is worth a search for a wrongly wired layer.
_DOUBTFUL = 0.15
_CROSSTALK_REACHES = (1, 5)

Report = Callable[[str], None]


def fit_stack(
    survey: Survey,
    base: Calibration,
    phase_bits: int | Sequence[int],
    max_error: float = MAX_MODEL_ERROR,
    report: Report = lambda _: None,
) -> Calibration:
    """`base` brings any measured cells and matrices; its own fit, if it has one, plays no part."""
    geometry = survey.geometry
    base = base.unfitted()
    check_size(geometry, len(np.unique(survey.codes, axis=0)), len(survey.probes))
    drawing = base.stack(geometry, phase_bits)
    data, noise_freedom = _observations(survey, drawing, report)
    model = _best_model(_candidates(survey, base, drawing), data, report)
    report("judging the fit on measurements kept out of it")
    error = model_error(model, data, noise_freedom)
    _check_result(model, error, geometry, len(survey), max_error)
    fit = StackFit(
        corrections=model.corrections,
        model_error_tx=float(error.total[0]),
        model_error_rx=float(error.total[1]),
        noise_error=float(error.from_noise.max()),
        residuals=error.residuals,
        noise=error.noise,
        unexplained=error.unexplained,
        probe_errors=model.probe_errors,
    )
    bits = () if base.cells else per_layer(phase_bits, geometry)
    return replace(base, geometry=geometry, fit=fit, phase_bits=bits, created=timestamp())


def check_size(geometry: Geometry, patterns: int, probes: int) -> None:
    """Refuse a survey that cannot be enough, before anybody waits for it."""
    antennas = geometry.tx_antennas + geometry.rx_antennas
    if geometry.atom_count < max(geometry.tx_antennas, geometry.rx_antennas):
        raise InputError("a stack with fewer atoms in a layer than antennas has no model error to state")
    parameters = 2 * (geometry.layers * geometry.atom_count + antennas) + 3 * (geometry.layers + probes)
    needed = max(_MIN_PATTERNS, -(-_NUMBERS_PER_PARAMETER * parameters // (2 * probes * (antennas - 1))))
    if patterns < needed:
        raise InputError(
            f"{patterns} patterns are too few to fit {parameters} parameters: "
            f"raise --patterns to at least {needed}, or add probes"
        )


def _observations(survey: Survey, drawing: Stack, report: Report) -> tuple[Observations, int]:
    split = survey.geometry.tx_antennas
    sides = [average(samples, "probe") for samples in np.split(survey.samples, [split], axis=-1)]
    if dropped := max(side.dropped for side in sides):
        report(f"dropped the first {dropped} samples of each pattern, taken while the stack settled")
    rows = np.concatenate([side.rows for side in sides], axis=-1)
    noise = np.hstack([np.broadcast_to(side.noise[:, None], side.rows.shape[1:]) for side in sides])
    return Observations(survey.states(drawing), rows, noise, split), min(side.freedom for side in sides)


def _candidates(survey: Survey, base: Calibration, drawing: Stack) -> list[Forward]:
    """Both signs of the propagation phase, and both senses of the states' phases. The config's come first."""
    assert drawing.table is not None
    other = "paper" if survey.geometry.convention == "physical" else "physical"
    flipped = replace(drawing, geometry=replace(survey.geometry, convention=other))
    conjugates = {name: matrix.conj() for name, matrix in base.matrices.items()}
    own_mirror_image = np.allclose((drawing.table * drawing.table[..., :1].conj()).imag, 0)
    return [
        Forward(stack, matrices, survey.probes, Corrections.none(stack.geometry, mirrored), 0 * survey.probes)
        for stack, matrices in ((drawing, base.matrices), (flipped, conjugates))
        for mirrored in ((False,) if own_mirror_image else (False, True))
    ]


def _best_model(candidates: list[Forward], data: Observations, report: Report) -> Forward:
    starts = [first_guess(model, data) for model in candidates]
    best = min(misfit for _, misfit in starts)
    if best > _DOUBTFUL and (fault := wiring_fault(candidates, data[:100], best)):
        raise InputError(f"{fault}, and measure again with --restart")
    fits = [_fit(model, data, report) for model, misfit in starts if misfit <= 1.3 * best]
    least = min(cost for _, cost in fits)
    # Where the measurements cannot tell, the first, which follows the config, is kept.
    model, cost = next((model, cost) for model, cost in fits if cost <= 1.02 * least)
    return _refined(model, cost, data, report)


def _refined(model: Forward, cost: float, data: Observations, report: Report) -> Forward:
    """Add the antennas' own effects, each only if the measurements show it: every parameter raises ρ."""
    while True:
        wider = [replace(model, crosstalk_reach=reach) for reach in _CROSSTALK_REACHES]
        wider.append(replace(model, antennas_move=True))
        chosen, best = None, 0.0
        for trial in wider:
            if (added := len(trial.vector) - len(model.vector)) > 0:
                fall = promised_fall(trial, data) / max(cost / data.freedom, 1)
                if (evidence := fall - added - 4 * np.sqrt(2 * added)) > best:
                    chosen, best = trial, evidence
        if chosen is None:
            return model
        model, cost = _fit(chosen, data, report)


def _fit(model: Forward, data: Observations, report: Report) -> tuple[Forward, float]:
    def on_step(ratio: float) -> None:
        report(f"fitting: the residual's power is {ratio:.4g} times the noise")

    model, cost = minimise(model, data, on_step)
    for _ in range(4):
        if (changed := reclassified(model, data, max(cost / data.freedom, 1))) is None:
            break
        model, cost = minimise(changed, data, on_step)
    return model, cost


def _check_result(model: Forward, error: ModelError, geometry: Geometry, patterns: int, limit: float) -> None:
    found = model.drawing.geometry.convention
    if found != geometry.convention and error.unexplained < 0.2:
        raise InputError(
            "the measured waves have the other sign of phase: "
            f'set channel_convention = "{found}" and fit again with --offline'
        )
    if error.total.max() <= limit:
        return
    start = f"the model error would be {error.total.max():.3g}, over --max-error = {limit:g}"
    if error.unexplained > error.noise / 3:
        raise InputError(
            f"{start}: {error.unexplained:.1%} of the signal is neither noise nor explained by the fit. "
            "Check the probes' directions, the layers' power and order, mirror_x and mirror_z, the cell "
            "table, settle_ms and the geometry; remove reflectors, and keep everything still"
        )
    factor = (error.total.max() / limit) ** 2
    raise InputError(
        f"{start}: the measurements do not pin the stack down. Add probes, or raise --patterns to about "
        f"{np.ceil(patterns * factor):.0f} or the SNR by {np.ceil(10 * np.log10(factor)):.0f} dB"
    )
