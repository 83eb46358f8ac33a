"""Why a fit is refused: the largest part of its error, and what a lab can do about that part."""

import numpy as np

from ...model import Geometry, InputError
from .corrections import StackFit
from .least_squares import ProbeData
from .nominal import NominalModel
from .posterior import Posterior
from .unseen import RoomEchoes

# Misfits, as shares of what any model leaves of unrelated measurements. Under the first, the nominal model
# has found the stack. Over the second, no richer model could start from it.
_RECOGNISED_MISFIT = 0.3
_UNRELATED_MISFIT = 0.6
# This share of the patterns, or one probe, is named if it holds the dominant share of what is unexplained.
_FEW_PATTERNS = 0.02
_DOMINANT_SHARE = 0.7
_MOST_NAMED_PATTERNS = 8
# The autocorrelation of successive patterns' residuals that shows a drift, and its least significance.
_DRIFT_CORRELATION = 0.3
_DRIFT_SIGMAS = 5.0
# A fit with fewer measured numbers than this for each parameter may have missed an effect.
_NUMBERS_PER_PARAMETER = 8


def check_nominal(model: NominalModel, geometry: Geometry, data: ProbeData, limit: float) -> None:
    """Refuse what the best nominal model already shows to be hopeless, before any richer one is tried."""
    misfit = data.cost(model) / _unrelated_cost(model, data)
    found = model.designed.geometry.convention
    if found != geometry.convention and misfit < _RECOGNISED_MISFIT:
        raise InputError(
            "the measured waves have the other sign of phase: "
            f'set channel_convention = "{found}" and fit again with --offline'
        )
    if misfit > _UNRELATED_MISFIT and limit < 1:
        raise InputError(
            "most of the signal is neither noise nor explained by any model of this stack, and no single "
            "layer is to blame: check that the radio measures after each request, and that the probes' order "
            "and directions, the cell table and the geometry are those of the set-up"
        )


def _unrelated_cost(model: NominalModel, data: ProbeData) -> float:
    """The χ² of the model's predictions for other patterns, at the best scale. Free phases explain a part."""
    predicted = np.roll(model.predict(data.states), 1, axis=0) * data.weights
    products = data.rows * data.weights * predicted.conj()
    overlap = sum(np.abs(products[..., side].sum(axis=-1)).sum() for side in data.sides)
    return float(data.power - overlap**2 / np.linalg.norm(predicted) ** 2)


def check_error(
    fit: StackFit, limit: float, posterior: Posterior, data: ProbeData, echoes: RoomEchoes
) -> None:
    """Refuse a fit whose ρ is over the limit, with advice on its largest part."""
    if fit.model_error <= limit:
        return
    parts = fit.parts
    causes = [
        (fit.noise_error, lambda: _noise(fit, limit)),
        (parts.echo_error, lambda: _echoes(echoes)),
        (parts.leakage_error, lambda: _leakage(fit)),
        (parts.unexplained_error, lambda: _unexplained(fit, posterior, data)),
    ]
    cause = max(causes, key=lambda each: each[0])[1]()
    raise InputError(f"the model error would be {fit.model_error:.3f}, over --max-error = {limit:g}: {cause}")


def _noise(fit: StackFit, limit: float) -> str:
    start = "the measurements do not pin the stack down. Add probes"
    if (patterns := fit.patterns_for(limit)) is None:
        return f"{start}: more patterns or stronger pilots would help, but not enough"
    more_db = np.ceil(10 * np.log10(patterns / len(fit.residuals)))
    return f"{start}, or raise --patterns to about {patterns} or the SNR by {more_db:.0f} dB"


def _echoes(echoes: RoomEchoes) -> str:
    level = f"{20 * np.log10(echoes.level):.0f} dB"
    if echoes.probes == 1 and np.isfinite(echoes.samples):
        return (
            f"from one direction, room echoes of up to {level} cannot be told from errors of the outer "
            "layer. Add a probe elsewhere, or state the room's level with --room-echo-db"
        )
    return f"room echoes of {level} reach the probes. Put up absorbers, use directive probes, or add probes"


def _leakage(fit: StackFit) -> str:
    return (
        f"{20 * np.log10(fit.parts.leakage_level):.0f} dB of the field passes round the stack whatever the "
        "pattern, and the probes see little of where it goes. Shield the rim and the feeds' cables"
    )


def _unexplained(fit: StackFit, posterior: Posterior, data: ProbeData) -> str:
    share = "most" if fit.unexplained > _DOMINANT_SHARE else f"{fit.unexplained:.1%}"
    start = f"{share} of the signal's amplitude is neither noise nor explained by the fit"
    excess = np.abs(posterior.residuals) ** 2 - data.freedom / data.rows.size

    by_pattern = excess.sum(axis=(1, 2))
    worst = np.argsort(-by_pattern)[: max(round(_FEW_PATTERNS * len(data)), 1)]
    if by_pattern[worst].sum() > _DOMINANT_SHARE * by_pattern.sum():
        named = np.sort(worst[by_pattern[worst] > by_pattern.max() / 4]) + 1
        listed = ", ".join(map(str, named[:_MOST_NAMED_PATTERNS]))
        return (
            f"{start}, mostly in pattern {listed}. Something disturbed those "
            "measurements: keep everything still, and measure again with --restart"
        )
    if _drifts(posterior, data):
        return (
            f"{start}, and it changes slowly from pattern to pattern. The chains or the stack drifted: let "
            "them warm up, keep everything still, and measure again with --restart"
        )
    by_probe = excess.sum(axis=(0, 2)) / (np.abs(data.rows) ** 2 / data.noise).sum(axis=(0, 2))
    if len(by_probe) > 2 and by_probe.max() > _DOMINANT_SHARE * by_probe.sum():
        probe = by_probe.argmax() + 1
        return f"{start}, mostly at probe {probe}. Check its place, its cable and its line of sight"
    cause = "the stack does something that the fit has no term for, as when one atom's bias pulls another's"
    if data.freedom < _NUMBERS_PER_PARAMETER * (richest := _richest_model(posterior)):
        wanted = int(np.ceil(len(data) * _NUMBERS_PER_PARAMETER * richest / data.freedom))
        cause = f"either it takes about {wanted} --patterns to learn this stack's reflections, or {cause}"
    return (
        f"{start}. The layers follow their patterns, so {cause}. A radio that sends measured estimates "
        "can be served without a calibration"
    )


def _drifts(posterior: Posterior, data: ProbeData) -> bool:
    """Whether the residual, as a gain error of each probe and antenna, is alike in successive patterns."""
    predicted = posterior.rows @ posterior.stack.transfers(data.states)
    errors = posterior.residuals * np.exp(-1j * np.angle(predicted))
    correlation = np.vdot(errors[1:], errors[:-1]).real / np.vdot(errors, errors).real
    return bool(correlation > max(_DRIFT_CORRELATION, _DRIFT_SIGMAS / np.sqrt(errors.size)))


def _richest_model(posterior: Posterior) -> int:
    """The real parameters of a transmission and two reflections for each state of each atom."""
    assert posterior.stack.table is not None
    return 6 * posterior.stack.table.size
