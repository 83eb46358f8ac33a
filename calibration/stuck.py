"""Telling atoms that follow their control from those that do not."""

from dataclasses import replace

import numpy as np

from ..model.stack import pick
from .forward import Forward
from .least_squares import Observations

# The fall in χ² that changes a verdict: five standard deviations, since every atom is tested.
_EVIDENCE = 25.0
# An atom that passes less than this share of the wave is dead, which is one way of being stuck.
_DEAD = 0.1


def reclassified(model: Forward, data: Observations, noise_scale: float) -> Forward | None:
    """The model with every atom stuck that one fixed response explains better; None if none changes."""
    assert model.drawing.table is not None
    old = model.corrections
    table = model.drawing.table.conj() if old.mirrored else model.drawing.table
    # Least squares for each atom alone: [0] with a gain on its table, [1] with a constant.
    moment, weight = np.zeros((2, *old.gains.shape), np.complex128), np.zeros((2, *old.gains.shape))
    for block in model.blocks(len(data)):
        part = data[block]
        fields, onward, responses = model.sensitivities(part.states)
        residuals = part.residuals(model.predict(part.states)) * data.weights
        working = pick(table, part.states)
        for layer, (field, rows) in enumerate(zip(fields, onward, strict=True)):
            pull = (rows.conj() * (residuals @ field.conj().transpose(0, 2, 1))).sum(axis=1)
            hold = (np.abs(rows) ** 2 * (data.weights**2 @ np.abs(field.transpose(0, 2, 1)) ** 2)).sum(axis=1)
            units = np.stack([working[:, layer], np.ones_like(pull)])
            moment[:, layer] += (units.conj() * (pull + hold * responses[:, layer])).sum(axis=1)
            weight[:, layer] += (np.abs(units) ** 2 * hold).sum(axis=1)
    weight = weight / noise_scale + 1e-300
    best = moment / noise_scale / weight
    working_score, stuck_score = np.abs(best) ** 2 * weight
    floor = _DEAD * np.median(np.abs(old.gains), axis=1, keepdims=True)
    dead = np.abs(best[0]) + 3 / np.sqrt(weight[0]) < floor
    stuck = dead | (stuck_score - working_score > np.where(old.stuck, -_EVIDENCE, _EVIDENCE))
    if np.array_equal(stuck, old.stuck):
        return None
    gains = np.where(stuck == old.stuck, old.gains, np.where(stuck, best[1], best[0]))
    return replace(model, corrections=replace(old, gains=gains, stuck=stuck))
