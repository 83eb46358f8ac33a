"""A measurement as vectors with known noise, and the distances between two of them.

A point target's echo has rank one, E = s·u·vᴴ. By reciprocity v is the direction of that warden's own
channel, reflections included. Its scale is unknown, and no part of the promise may depend on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .arrays import Complex, Real
from .measured import Measured

# The largest singular value of an m × n matrix of unit noise is about √m + √n less this.
_BELOW_THE_EDGE = 0.55
# It exceeds √m + √n by this much in about one matrix in a million.
_ABOVE_THE_EDGE = 1.3
# An echo's own weak terms replace the stated noise if they show this many times as much.
_UNDERSTATED = 2.0
# A second scatterer in the range gate may have a cross-section this much smaller (−15 dB).
_HIDDEN_SCATTERER = 31.6
# A radius of this many norms takes in a channel of any direction.
_ANYTHING = 2.0


class Links(NamedTuple):
    """One kind of channel, for P parties in F rows.

    vectors: (F, P, n). power: (F, P), their squared norms.
    variance: (F, P), of the noise in each of the `dimensions` that matter.
    floor: (F, P), a part of the radius that does not come from noise or from change.
    scale_free: only the vectors' directions matter.
    """

    vectors: Complex
    power: Real
    variance: Real
    floor: Real
    dimensions: int
    scale_free: bool

    def of_rows(self, rows: slice) -> "Links":
        return self._part(np.s_[rows])

    def of_party(self, party: int) -> "Links":
        return self._part(np.s_[:, party : party + 1])

    def _part(self, index: Any) -> "Links":
        arrays = self.vectors[index], self.power[index], self.variance[index], self.floor[index]
        return Links(*arrays, self.dimensions, self.scale_free)


class Parties(NamedTuple):
    """users, stand_ins: as measured. outward: √s·conj(v), which is like a user's channel. inward: s·u."""

    users: Links
    stand_ins: Links
    outward: Links
    inward: Links


def parties_of(measured: Measured) -> Parties:
    nobody = measured.to_users[:, :0]
    stand_ins = nobody if measured.to_wardens is None else measured.to_wardens
    stand_in_noise = np.zeros(0) if measured.warden_noise is None else measured.warden_noise
    return Parties(
        _as_measured(measured.to_users, measured.user_noise),
        _as_measured(stand_ins, stand_in_noise),
        *_from_echoes(measured.echoes, measured.echo_noise),
    )


def _as_measured(vectors: Complex, noise: Real) -> Links:
    """A row of exact zeros was not measured, as at a null subcarrier, so it may hold anything."""
    power = np.vecdot(vectors, vectors).real
    floor = np.where(power > 0, 0.0, _ANYTHING * np.sqrt(power.max(axis=0)))
    return Links(vectors, power, np.broadcast_to(noise, power.shape), floor, vectors.shape[2], False)


def _from_echoes(echoes: Complex, stated_noise: Real) -> tuple[Links, Links]:
    rx_antennas, tx_antennas = echoes.shape[2:]
    left, values, right = np.linalg.svd(echoes, full_matrices=False)
    noise = _echo_noise(values, stated_noise, rx_antennas - 1, tx_antennas - 1)
    # Noise adds about (Nr + Nt)·σ² to s², and turns v by σ²·(s² + Nr·σ²)/s⁴ in each direction.
    first = np.maximum(values[..., 0], 1e-12 * values[..., 0].max(axis=0))
    echo_power = np.maximum(first**2 - (rx_antennas + tx_antennas) * noise, 1e-6 * first**2)
    turn = np.minimum(noise / echo_power * (1 + rx_antennas * noise / echo_power), 1.0)

    # What stands out of the noise beyond rank one is an extended target, or a second one in the gate.
    edge = math.sqrt(rx_antennas - 1) + math.sqrt(tx_antennas - 1) + _ABOVE_THE_EDGE
    second = values[..., 1] if values.shape[-1] > 1 else np.zeros_like(first)
    beyond = np.where(second**2 > edge**2 * noise + (1e-6 * first) ** 2, second, 0.0)
    unknown = np.minimum(np.sqrt(_HIDDEN_SCATTERER * beyond / first), _ANYTHING)
    unknown[values[..., 0] < first] = _ANYTHING

    root = np.sqrt(first)
    outward = root[..., None] * right[..., 0, :]
    inward = first[..., None] * left[..., 0]
    return (
        Links(outward, first, turn * first, unknown * root, tx_antennas - 1, True),
        Links(inward, first**2, np.broadcast_to(noise, first.shape), beyond, rx_antennas, False),
    )


def _echo_noise(values: Real, stated: Real, m: int, n: int) -> Real:
    """(Q,). Beside a rank-one echo lies an m × n matrix of noise, whose weaker terms show its level."""
    if min(m, n) < 3:
        return stated
    expected = m * n - (math.sqrt(m) + math.sqrt(n) - _BELOW_THE_EDGE) ** 2
    shown = (values[..., 2:] ** 2).sum(axis=-1).mean(axis=0) / expected
    return np.where(shown > _UNDERSTATED * stated, shown, stated)


class Distance(NamedTuple):
    """Between two noisy vectors, at their best common phase: ‖δ + noise‖².

    variance: of that noise in each of the `dimensions`. samples: how many such squares were averaged.
    """

    squared: Real
    variance: Real
    dimensions: float
    samples: Real | float = 1.0

    def bound(self, deviations: float) -> Real:
        """‖δ‖ with the noise taken out: from above, or from below for negative `deviations`."""
        norm = np.sqrt(self.squared) + deviations * np.sqrt(self.variance / (2 * self.samples))
        return np.sqrt(np.maximum(np.maximum(norm, 0) ** 2 - self.dimensions * self.variance, 0))

    def pooled(self) -> "Distance":
        """(P,): the mean over the rows, in which a row that has faded into noise counts for little."""
        spread = self.variance + self.variance.min(axis=0) * 4 + 1e-300
        weights = (spread.min(axis=0) / spread) ** 2
        weights /= weights.sum(axis=0)
        squared, variance = ((weights * part).sum(axis=0) for part in self[:2])
        return Distance(squared, variance, self.dimensions, 1 / (weights**2).sum(axis=0))


def distance(one: Links, other: Links) -> Distance:
    """(F, P): min ‖one − e^jφ·other‖. Between directions it is the sine of their angle, times a norm."""
    overlap = np.abs(np.vecdot(one.vectors, other.vectors))
    if not one.scale_free:
        squared = one.power + other.power - 2 * overlap
        return Distance(np.maximum(squared, 0), one.variance + other.variance, one.dimensions - 0.5)
    weaker = np.minimum(one.power, other.power)
    squared = (one.power * other.power - overlap**2) / weaker
    variance = (one.variance * other.power + other.variance * one.power) / weaker
    return Distance(np.maximum(squared, 0), variance, one.dimensions)
