"""The check in service: do the effective channels that the radio measures agree with the model?"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammainccinv

from ...drivers.radio.fields import gains
from ...model import Complex, Estimate, InputError, Pattern, Real
from ...model.limits import MAX_AMPLITUDE
from ...model.stack.phases import aligned
from .reports import reported

# The chance that noise alone fails one user's report: once in 19 days for 3 users at 200 Hz.
_FALSE_ALARM = 1e-9
# How the allowance may be shared between the radius and the noise; see `_compare`.
_SHARES = 1 / (1 + np.exp(np.linspace(-9, 9, 25)))[:, None, None]
# Radios compute in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class ModelCheck:
    """The user (from 1) whose measured effective channel is hardest to explain.

    residual: its distance from the prediction, relative to the prediction's norm.
    allowed: the residual, in that direction, that the certificate's radius and the noise explain.
    """

    user: int
    residual: float
    allowed: float

    @property
    def passed(self) -> bool:
        return self.residual <= self.allowed

    @property
    def reason(self) -> str:
        return (
            f"user {self.user}'s measured effective channel is {self.residual:.4f} off the model, over the "
            f"{self.allowed:.4f} that its radius and the noise allow: sound the users or calibrate again"
        )


def check_report(fields: Mapping[str, Any], estimate: Estimate, pattern: Pattern) -> ModelCheck | None:
    """Compare an estimate's `effective_h` with hᴴ·G, given the widened estimate and the latched pattern.

    None: there is no report, or it was measured under another pattern. A malformed one is an InputError.
    """
    if fields.get("effective_h") is None or estimate.users == 0 or pattern.states is None:
        return None
    antennas = pattern.G.shape[1]
    channels = {"effective_h": gains(fields, "effective_h")}
    measured = reported(channels, "effective_h", (estimate.users, antennas)).astype(np.complex128)
    states = reported(fields, "effective_states", pattern.states.shape)
    noise = np.zeros(1)
    if fields.get("effective_noise") is not None:
        noise = reported(fields, "effective_noise", (-1,))
    if len(noise) not in (1, estimate.users) or noise.dtype.kind == "c" or (noise < 0).any():
        raise InputError("effective_noise must be one variance, or one per user, and not negative")
    if not np.array_equal(states, pattern.states):
        return None
    predicted = estimate.h.conj() @ pattern.G
    size = np.maximum(np.linalg.norm(predicted, axis=1), 1 / MAX_AMPLITUDE)
    noise_bound = noise * _noise_quantile(antennas) + (_ROUNDING * size) ** 2
    distance, excess = _compare(measured, predicted, pattern, estimate.h_radius, noise_bound)
    k = int(np.argmax(excess))
    allowed = distance[k] / excess[k] if excess[k] > 1e-6 else np.sqrt(noise_bound[k])
    return ModelCheck(k + 1, float(distance[k] / size[k]), float(allowed / size[k]))


def _compare(
    measured: Complex, predicted: Complex, pattern: Pattern, radius: Real, noise_bound: Real
) -> tuple[Real, Real]:
    """Each row's distance from its prediction, and the factor by which that exceeds the allowance.

    The allowed differences are sums of Δᴴ·G with ‖Δ‖ ≤ radius and of noise n with ‖n‖² ≤ noise_bound.
    That set is the intersection, over shares p in (0, 1), of the ellipsoids with squared axes
    radius²·σ²/p + noise_bound/(1 − p), σ being G's singular values. A row's common phase is free.
    """
    _, singular, axes = np.linalg.svd(pattern.triangle)
    singular = np.concatenate([singular, np.zeros(len(axes) - len(singular))])
    measured, predicted = measured @ axes.conj().T, predicted @ axes.conj().T
    squared_axes = np.outer(radius, singular) ** 2 / _SHARES + noise_bound[:, None] / (1 - _SHARES)

    def distance(weights: Real | float) -> Real:
        return np.sqrt(
            (weights * np.abs(measured - aligned(predicted, weights * measured)) ** 2).sum(axis=-1)
        )

    return distance(1.0), distance(1 / squared_axes).max(axis=0)


@cache
def _noise_quantile(antennas: int) -> float:
    return float(gammainccinv(antennas, _FALSE_ALARM))
