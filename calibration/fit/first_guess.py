"""Where the fit starts, and the wiring mistakes that no fit could absorb."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...model import InputError, Real, States
from ...model.stack.phases import chain_phases
from .least_squares import ProbeData
from .nominal import NominalModel

# A wiring mistake is named only if allowing for it leaves at most this share of the misfit.
_MISTAKE_MISFIT_SHARE = 0.6
# A chain is dead if its power, noise included, is under this many times the noise at every probe.
_DEAD_CHAIN_POWER = 2


def first_guess(model: NominalModel, data: ProbeData) -> tuple[NominalModel, float]:
    """The model with a first guess at the chains, which may be anything, and its misfit.

    The misfit is the residual's share of the measured power: about 1 for an unrelated model.
    """
    predicted = model.predict(data.states)
    predicted_power = (np.abs(predicted) ** 2).sum(axis=0) + 1e-300
    measured_power = (np.abs(data.rows) ** 2).sum(axis=0)
    _check_chains(measured_power, data)

    # The chains' sizes come from the first probe, and the other probes' gains from how they compare with it.
    ratio = np.sqrt(measured_power / predicted_power)
    gains = ratio[0].astype(np.complex128)
    errors = np.zeros_like(model.probes)
    errors[:, 2] = 20 * np.log10(ratio / ratio[0]).mean(axis=1)

    for side in data.sides:
        products = data.rows[..., side] * predicted[..., side].conj()
        gains[side] *= np.exp(
            1j * chain_phases(products / np.sqrt(measured_power * predicted_power)[:, side])
        )

    corrections = replace(model.corrections, chains=np.diag(gains))
    model = replace(model, corrections=corrections, probe_errors=errors)
    return model, data.cost(model) / data.power


def _check_chains(measured_power: Real, data: ProbeData) -> None:
    dead = np.flatnonzero((measured_power < _DEAD_CHAIN_POWER * len(data) * data.noise).all(axis=0))
    if len(dead):
        side, antenna = ("tx", dead[0]) if dead[0] < data.tx_antennas else ("rx", dead[0] - data.tx_antennas)
        raise InputError(f"{side} antenna {antenna + 1} shows nothing but noise: check its chain and cable")


def wiring_fault(models: Sequence[NominalModel], data: ProbeData, misfit: float) -> str:
    """The one mistake under which any of the models matches clearly better than `misfit`, if any."""
    trials = (
        (first_guess(model, replace(data, states=states))[1], advice)
        for states, advice in _mistakes(data.states, models[0].designed.geometry.atoms)
        for model in models
    )
    best, advice = min(trials)
    return advice if best < _MISTAKE_MISFIT_SHARE * misfit else ""


def _mistakes(states: States, atoms: tuple[int, int]) -> Iterator[tuple[States, str]]:
    """What the atoms would really have held under each mistake."""
    grids = states.reshape(*states.shape[:2], *atoms[::-1])

    def with_layer(layer: int, grid: States | int) -> States:
        changed = grids.copy()
        changed[:, layer] = grid
        return changed.reshape(states.shape)

    for layer in range(states.shape[1]):
        name = f"layer {layer + 1}"
        yield with_layer(layer, 0), f"{name} does not follow its patterns: check its power and wiring"
        for axes, keys in (((2,), "mirror_x"), ((1,), "mirror_z"), ((1, 2), "mirror_x and mirror_z")):
            yield with_layer(layer, np.flip(grids[:, layer], axes)), f"{name} is mirrored: change its {keys}"
        for other in range(layer):
            if states[:, other].max() == states[:, layer].max():
                swapped = with_layer(layer, grids[:, other])
                swapped[:, other] = states[:, layer]
                yield swapped, f"layers {other + 1} and {layer + 1} are swapped: exchange their ports"
