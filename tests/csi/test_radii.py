"""The radii of one measurement, against the formulas of docs/measured.md in plain numpy."""

import numpy as np
import pytest
from scipy.stats import gamma, norm

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.model import Geometry, ideal_stack
from isaccd.model.scenes import complex_normal

PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
ANTENNAS, CONFIDENCE, NOISE = 6, 0.99, 1e-5


def squared_distances(channel, apart):
    """Between subbands that are so far apart, at their best common phase and less their noise."""
    low, high = channel[:-apart], channel[apart:]
    squares = (abs(low) ** 2 + abs(high) ** 2).sum(axis=1) - 2 * abs(np.vecdot(low, high))
    return np.where(low.any(axis=1) & high.any(axis=1), squares - 2 * NOISE * (ANTENNAS - 0.5), np.nan)


def edges(channel, bandwidth_hz):
    count = len(channel)
    if count == 1:
        return np.array([min(np.pi * bandwidth_hz * 100e-9, 0.05)])
    d1, d2, reflections = (
        np.sqrt(max(np.nanmean(squared_distances(channel, apart)), 0))
        for apart in (1, min(2, count - 1), (count + 2) // 3)
    )
    share = 0.7 if count == 2 else np.clip(d1 / max(d2, 1e-30), 0.5, 1)
    steps = np.pad(np.sqrt(np.maximum(squared_distances(channel, 1), 0)), 1, constant_values=np.nan)
    to_neighbour = np.nan_to_num(np.fmax(steps[:-1], steps[1:]), nan=2.0)
    return np.hypot(share * to_neighbour, min(120e-9 * bandwidth_hz / count, 0.05, reflections))


def radii(channel, bandwidth_hz, drift):
    edge = edges(channel, bandwidth_hz)
    shift, energy = edge**2 + drift**2 + edge * drift, ANTENNAS * NOISE
    beyond = NOISE * gamma.ppf(CONFIDENCE, ANTENNAS) - energy
    return np.sqrt(shift + energy + np.sqrt(beyond**2 + 2 * norm.ppf(CONFIDENCE) ** 2 * shift * NOISE))


@pytest.mark.parametrize("width_hz", [1e4, 1e6])
@pytest.mark.parametrize("reflection", [0.003, 0.3])
@pytest.mark.parametrize(
    ("count", "turn", "unmeasured"),
    [(1, 0, []), (2, 1, []), (3, 1, []), (12, 0.3, []), (12, 2.5, []), (19, 1.3, [3, 5, 8, 18])],
)
def test_the_radii_are_those_that_are_stated(count, turn, unmeasured, reflection, width_hz):
    direct, late = complex_normal(np.random.default_rng(count), 2, ANTENNAS)
    channel = direct + reflection * np.exp(1j * turn * np.arange(count) ** 1.1)[:, None] * late
    channel[unmeasured] = 0
    channel /= np.sqrt((abs(channel) ** 2).sum() / count)
    measured = make_measured(channel[:, None], [NOISE], np.zeros((count, 0, 6, ANTENNAS)), [])
    found = snapshot_band(measured, PATTERN, CONFIDENCE, count * width_hz, drift=0.02).h_radius[:, 0]
    lit = channel.any(axis=1)
    np.testing.assert_allclose(found[lit], radii(channel, count * width_hz, 0.02)[lit], rtol=1e-6)
    assert (found[~lit] >= 2).all()
