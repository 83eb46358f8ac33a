"""Wardens' energy detectors, run on samples of what the radio sent on either side of a hold."""

import math
from collections.abc import Sequence

import numpy as np

from ...model import Complex, Real, Service
from ...model.scenes import complex_normal
from ..transmitter import samples
from .judge import Switch, mask_powers


def error_rates(switches: Sequence[Switch], service: Service, blocks: int, rng: np.random.Generator) -> Real:
    """(Q,): false alarms plus misses over about `blocks` blocks with streams on, and as many with them off.

    Each warden knows both of its true mean powers and uses the best threshold between them. So a mask
    that changed at the hold would give the streams away just as a leak does.
    """
    each = math.ceil(blocks / len(switches))
    return np.mean([_errors(switch, service, each, rng) for switch in switches], axis=0)


def _errors(switch: Switch, service: Service, blocks: int, rng: np.random.Generator) -> Real:
    rows, noise_w, length = switch.wardens, service.warden_noise_w, service.warden_samples
    off = mask_powers(rows, switch.mask_after) + noise_w
    on = mask_powers(rows, switch.mask_before) + np.sum(np.abs(rows @ switch.w.T) ** 2, axis=1) + noise_w

    def says_on(w: Complex | None, R0: Complex) -> Real:
        received = samples(w, R0, length, rng) @ rows.T
        received += math.sqrt(noise_w) * complex_normal(rng, *received.shape)
        energy = np.mean(np.abs(received) ** 2, axis=0)
        return (energy * (1 / off - 1 / on) > np.log(on / off)).astype(np.float64)

    false_alarms = np.mean([says_on(None, switch.mask_after) for _ in range(blocks)], axis=0)
    detections = np.mean([says_on(switch.w, switch.mask_before) for _ in range(blocks)], axis=0)
    return false_alarms + 1 - detections
