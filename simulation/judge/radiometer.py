"""Wardens' energy detectors, run on samples of what the radio sent on either side of a hold."""

import math
from collections.abc import Sequence

import numpy as np

from ...model import Complex, Real, Service
from ...model.scenes import complex_normal
from .airings import Switch
from .truth import mask_powers, stream_powers

_BLOCKS_AT_ONCE = 200
# A mask has low rank. Eigenvalues under this share of the largest are rounding.
_ROUNDING = 1e-14


def error_rates(switches: Sequence[Switch], service: Service, blocks: int, rng: np.random.Generator) -> Real:
    """(Q,): false alarms plus misses over about `blocks` blocks with streams on, and as many with them off.

    Each warden knows both of its true mean powers in every row, and uses the likelihood ratio. So a mask
    that changed at the hold would give the streams away just as a leak does.
    """
    batches = math.ceil(blocks / len(switches) / _BLOCKS_AT_ONCE)
    each = math.ceil(blocks / len(switches) / batches)
    return np.mean([_errors(switch, service, each, rng) for switch in list(switches) * batches], axis=0)


def _errors(switch: Switch, service: Service, blocks: int, rng: np.random.Generator) -> Real:
    rows = switch.wardens
    noise_w = service.warden_noise_w
    length = math.ceil(service.warden_samples / len(rows))
    off = mask_powers(rows[:, None], switch.mask_after)[:, 0] + noise_w
    streams = stream_powers(rows[:, None], switch.w)[:, 0].sum(axis=2)
    on = mask_powers(rows[:, None], switch.mask_before)[:, 0] + streams + noise_w

    def says_on(w: Complex | None, R0: Complex) -> Real:
        """For samples of mean energy E the log-likelihood ratio is E·(1/off − 1/on) − ln(on/off)."""
        evidence = np.zeros((blocks, rows.shape[1]))
        for f, row in enumerate(rows):
            received = samples(None if w is None else w[f], R0[f], blocks * length, rng) @ row.T
            received += math.sqrt(noise_w) * complex_normal(rng, *received.shape)
            energy = np.mean(np.abs(received.reshape(blocks, length, -1)) ** 2, axis=1)
            evidence += energy * (1 / off[f] - 1 / on[f]) - np.log(on[f] / off[f])
        return np.mean(evidence > 0, axis=0)

    return says_on(None, switch.mask_after) + 1 - says_on(switch.w, switch.mask_before)


def samples(w: Complex | None, R0: Complex, count: int, rng: np.random.Generator) -> Complex:
    """(count, Nt): x = Σ w_k·s_k + x0 with Gaussian symbols and fresh noise x0; with no `w`, x0 alone."""
    powers, axes = np.linalg.eigh(R0)
    used = powers > _ROUNDING * powers[-1]
    weights = (axes[:, used] * np.sqrt(powers[used])).T
    if w is not None:
        weights = np.vstack([weights, w])
    return complex_normal(rng, count, len(weights)) @ weights
