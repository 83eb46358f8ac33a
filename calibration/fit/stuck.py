"""Telling atoms that follow their control from those that do not, by a likelihood-ratio test on each."""

from dataclasses import replace

import numpy as np

from ...model import Complex, Real
from ...model.stack.cascade import pick
from .least_squares import ProbeData
from .nominal import NominalModel

# The decrease of χ² that changes a verdict: five standard deviations, since every atom is tested.
_CHI2_THRESHOLD = 25.0
# An atom is dead, which is one way of being stuck, if it passes less than this share of the wave
# with so many standard deviations to spare.
_DEAD_GAIN = 0.1
_DEAD_SIGMAS = 3
# The two hypotheses on an atom's response: a gain on its table, or one constant.
_WORKING, _STUCK = 0, 1


def reclassified(model: NominalModel, data: ProbeData, noise_scale: float) -> NominalModel | None:
    """The model with every atom stuck that one fixed response explains better; None if none changes."""
    old = model.corrections
    correlation, information = _normal_equations(model, data)
    information = information / noise_scale + 1e-300
    gain = correlation / noise_scale / information
    explained = np.abs(gain) ** 2 * information  # the decrease of χ² from a response of zero

    most_gain = np.abs(gain[_WORKING]) + _DEAD_SIGMAS / np.sqrt(information[_WORKING])
    dead = most_gain < _DEAD_GAIN * np.median(np.abs(old.gains), axis=1, keepdims=True)
    threshold = np.where(old.stuck, -_CHI2_THRESHOLD, _CHI2_THRESHOLD)
    stuck = dead | (explained[_STUCK] - explained[_WORKING] > threshold)
    if np.array_equal(stuck, old.stuck):
        return None
    gains = np.where(stuck == old.stuck, old.gains, np.where(stuck, gain[_STUCK], gain[_WORKING]))
    return replace(model, corrections=replace(old, gains=gains, stuck=stuck))


def _normal_equations(model: NominalModel, data: ProbeData) -> tuple[Complex, Real]:
    """(2, L, M) each: Σ conj(u)·(dᴴr + ‖d‖²·θ) and Σ |u|²·‖d‖², whose ratio is the best gain on u.

    The prediction is linear in one atom's response θ, with the derivative d, and r is the residual. Under
    the two hypotheses u is the table's entry, or 1. All other atoms stay as they are.
    """
    assert model.designed.table is not None
    corrections = model.corrections
    table = model.designed.table.conj() if corrections.mirrored else model.designed.table
    correlation = np.zeros((2, *corrections.gains.shape), np.complex128)
    information = np.zeros((2, *corrections.gains.shape))
    for block in model.blocks(len(data)):
        part = data[block]
        fields, onward, responses = model.sensitivities(part.states)
        residuals = part.residuals(model.predict(part.states)) * data.weights
        working = pick(table, part.states)
        for layer, (field, rows) in enumerate(zip(fields, onward, strict=True)):
            gradient = (rows.conj() * (residuals @ field.conj().mT)).sum(axis=1)  # dᴴr
            curvature = (np.abs(rows) ** 2 * (data.weights**2 @ np.abs(field.mT) ** 2)).sum(axis=1)  # ‖d‖²
            u = np.stack([working[:, layer], np.ones_like(gradient)])
            correlation[:, layer] += (u.conj() * (gradient + curvature * responses[:, layer])).sum(axis=1)
            information[:, layer] += (np.abs(u) ** 2 * curvature).sum(axis=1)
    return correlation, information
