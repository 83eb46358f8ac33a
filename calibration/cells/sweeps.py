"""From sweeps over frequency to responses at the carrier."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, InputError, Real

Indices = NDArray[np.intp]

_SAME_FREQUENCY = 1e-9  # relative to the carrier, as is the next
# Simulators keep frequencies in single precision, so a sweep that ends at the carrier can just miss it.
_ROUNDED_FREQUENCY = 2e-7
# Near 180° between two points, it is not known which way the phase turned.
_MAX_STEP_DEG = 150


def group_numbers(*keys: NDArray[Any]) -> Indices:
    """For each row, the rank of its combination of keys among all that occur."""
    numbers = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        if (key != key[0]).any():
            values, ranks = np.unique(key, return_inverse=True)
            if numbers.any():
                _, ranks = np.unique(numbers * len(values) + ranks, return_inverse=True)
            numbers = ranks
    return numbers


def at_carrier(
    sweeps: Indices, frequencies_hz: Real, values: Complex, carrier_hz: float, name_of: Callable[[int], str]
) -> tuple[Indices, Complex]:
    """Each sweep's response, with the index of a point that it came from. A repeated sweep gives several.

    `sweeps` numbers the sweep of each point, from 0, and `name_of` names the sweep of a point.
    Magnitude and phase are interpolated: real and imaginary parts would lose amplitude behind a cable.
    """
    offsets_hz = frequencies_hz - carrier_hz
    offsets_hz[np.abs(offsets_hz) <= _SAME_FREQUENCY * carrier_hz] = 0
    if offsets_hz.any():
        below_hz, above_hz = _neighbours(sweeps, offsets_hz, carrier_hz, name_of)
        lower, upper = _paired(sweeps, offsets_hz == below_hz[sweeps], offsets_hz == above_hz[sweeps])
    else:
        lower = upper = np.arange(len(values))

    responses = values[lower]
    finite = np.isfinite(responses) & np.isfinite(values[upper])
    if not finite.all():
        raise InputError(f"{name_of(lower[np.argmin(finite)])}: its value at the carrier is not finite")

    between = np.flatnonzero(lower != upper)
    low = lower[between]
    high = upper[between]
    turn = (np.angle(values[high]) - np.angle(values[low]) + np.pi) % (2 * np.pi) - np.pi
    if (turn_deg := np.degrees(np.abs(turn))).max(initial=0) > _MAX_STEP_DEG:
        raise InputError(
            f"{name_of(low[np.argmax(turn_deg)])}: its phase turns by {turn_deg.max():.0f}° between the "
            "points around the carrier; sweep finer"
        )
    share = offsets_hz[low] / (offsets_hz[low] - offsets_hz[high])
    magnitude = (1 - share) * np.abs(values[low]) + share * np.abs(values[high])
    responses[between] = magnitude * np.exp(1j * (np.angle(values[low]) + share * turn))
    return lower, responses


def _neighbours(
    sweeps: Indices, offsets_hz: Real, carrier_hz: float, name_of: Callable[[int], str]
) -> tuple[Real, Real]:
    """For each sweep, its nearest offsets from the carrier on either side."""
    below_hz = np.full(sweeps.max() + 1, -np.inf)
    above_hz = np.full(sweeps.max() + 1, np.inf)
    np.maximum.at(below_hz, sweeps, np.where(offsets_hz <= 0, offsets_hz, -np.inf))
    np.minimum.at(above_hz, sweeps, np.where(offsets_hz >= 0, offsets_hz, np.inf))
    rounding_hz = _ROUNDED_FREQUENCY * carrier_hz
    below_hz = np.where(np.isinf(below_hz) & (above_hz < rounding_hz), above_hz, below_hz)
    above_hz = np.where(np.isinf(above_hz) & (below_hz > -rounding_hz), below_hz, above_hz)
    if (outside := np.isinf(below_hz) | np.isinf(above_hz)).any():
        points = np.flatnonzero(sweeps == np.argmax(outside))
        band_ghz = (offsets_hz[points] + carrier_hz) / 1e9
        raise InputError(
            f"{name_of(points[0])}: the carrier of {carrier_hz / 1e9:.9g} GHz is outside its band, "
            f"{band_ghz.min():.9g} to {band_ghz.max():.9g} GHz"
        )
    return below_hz, above_hz


def _paired(sweeps: Indices, is_lower: NDArray[np.bool_], is_upper: NDArray[np.bool_]) -> list[Indices]:
    """The first lower point of a sweep goes with its first upper one, and so on.

    Where two segments of a sweep meet, one side has a point more. The other side's last then serves twice.
    """
    sides = [np.flatnonzero(is_lower), np.flatnonzero(is_upper)]
    counts = [np.bincount(sweeps[points]) for points in sides]
    pairs = np.maximum(*counts)
    sweep = np.repeat(np.arange(len(pairs)), pairs)
    repeat = np.arange(len(sweep)) - (np.cumsum(pairs) - pairs)[sweep]
    chosen = []
    for points, count in zip(sides, counts, strict=True):
        by_sweep = points[np.argsort(sweeps[points], kind="stable")]
        chosen.append(by_sweep[(np.cumsum(count) - count)[sweep] + np.minimum(repeat, count[sweep] - 1)])
    return chosen
