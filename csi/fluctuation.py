"""The model of how each link changes, fitted to its own measurements. docs/measured.md states it.

With its common gain and each subband's phase taken out, a link of norm 1 is a point that moves at the speed
v, and each measurement of it scatters by s. So two measurements that are τ apart differ by

    D(τ) = 2·s² + v²·τ²

in the mean square. Running means of D at a short lag and at a plan's validity give s and v. The noise that
the radio states is only a floor under s: whatever scatters more is taken as it is seen.
"""

import math
from typing import Any

import numpy as np

from .compiled import IN_PLACE
from .distances import Distance

# A fast channel looks like scatter to slow measurements, and may do anything between them. So scatter that
# exceeds the stated noise by this share of the norm is taken for motion.
_MOST_SCATTER = 0.1
# A change is sudden if it is this many times what the speed foretold, beside a scatter that is this many
# standard deviations above its usual level.
SUDDEN = 3.0
_SUDDEN_SIGMAS = 5.0
# A speed is sure if it is this many standard errors above none.
_SURE_SIGMAS = 3.0
# How far the scatter's level varies is a trait of the radio, learnt over this many measurements.
_LEVEL_MEMORY = 50
# A step in a link's common gain counts for at most this, in nepers (3 dB).
_LARGEST_GAIN_STEP = 0.35

_FIELDS = {
    "dimensions": "of the link",
    "scale_free": "1 if only its direction matters",
    "harmful": "the sign of a harmful step in its gain: less harms a user and the radar, more helps a warden",
    "gamma": "the quantile of the energy of Gaussian noise in those dimensions, over its mean",
    "scatter": "s²",
    "squared_speed": "v²",
    "gain_change": "the mean square of the step in ln gain in a validity period, beyond the scatter's",
    "level_variance": "of ln s² from one measurement to the next",
    "excess": "by what share the newest D is over the model's; 0 if it is not",
    "terms": "how many independent complex errors go into one D",
    "near": "the running mean of D at the short lag",
    "near_stated": "of what the stated noise explains of it",
    "near_lag": "of τ²",
    "far": "the same at the long lag",
    "far_lag": "",
    "far_gain": "of the square of the step in ln gain",
    "least_noise": "for an echo's way out, the least that the echo's noise may be",
    "noise_share": "the mean square step of its second singular value, over that",
    "noise_steps": "how many steps that is the mean of",
    "gain": "the factor that takes its ball from the norm 1 to the cautious end of its gain",
    "stale": "1 if none of its subbands was measured again",
}
# The fit of one link. Its figures are relative to the link's norm.
FIT = np.dtype([(name, np.float64) for name in _FIELDS])


@IN_PLACE.step
def _expected(fit: Any, change: Distance, lag_s: float, level: float, motion: float) -> float:
    """D(τ), with the scatter's power e^`level` times its usual one and the speed `motion` times."""
    scatter = max(2 * fit.scatter, change.dimensions * change.variance)
    return scatter * math.exp(level) + fit.squared_speed * (motion * lag_s) ** 2 + 1e-300


@IN_PLACE.step
def is_sudden(fit: Any, change: Distance, lag_s: float, forgiving: bool) -> bool:
    """Whether the model rules out this change since the last measurement.

    It notes how far the scatter's level varies, which in real receivers is severalfold; but if it is
    `forgiving`, not from such a change.
    """
    # Gaussian noise of a steady level gives ln D the variance 1/terms.
    fit.terms = max(change.dimensions, 0.5) * change.samples
    widest = _SUDDEN_SIGMAS * math.sqrt(max(fit.level_variance, 1 / fit.terms))
    sudden = change.squared > _expected(fit, change, lag_s, widest, SUDDEN)
    if not (sudden and forgiving):  # from the upper half alone: an overstated noise is none that varies
        level = min(math.log(max(change.squared / _expected(fit, change, lag_s, 0.0, 1.0), 1.0)), widest)
        fit.level_variance += (2 * level**2 - fit.level_variance) / _LEVEL_MEMORY
    return sudden


@IN_PLACE.step
def refit(
    fit: Any, near: Distance, near_s: float, far: Distance, far_s: float, gain_ratio: float, averaged: float
) -> float:
    """Take in the distances from the last measurement and from a far one, which were so long ago.

    The running means stand for so many measurements. Returns the speed that is beyond doubt.
    """
    fit.excess = max(near.squared / _expected(fit, near, near_s, 0.0, 1.0) - 1, 0.0) * (averaged > 1)
    fit.near += (near.squared - fit.near) / averaged
    fit.near_stated += (near.dimensions * near.variance - fit.near_stated) / averaged
    fit.near_lag += (near_s**2 - fit.near_lag) / averaged
    fit.far += (far.squared - fit.far) / averaged
    fit.far_lag += (far_s**2 - fit.far_lag) / averaged
    fit.far_gain += (min(abs(math.log(gain_ratio)), _LARGEST_GAIN_STEP) ** 2 - fit.far_gain) / averaged

    rise, run = max(fit.far - fit.near, 0.0), max(fit.far_lag - fit.near_lag, 1e-18)
    both_scatters = max(fit.near - rise * fit.near_lag / run, 0.0)
    # One lag alone cannot tell the two apart, and motion is the cautious reading.
    if averaged == 1 or both_scatters > fit.near_stated + _MOST_SCATTER**2:
        both_scatters = min(fit.near, fit.near_stated)
        rise, run = fit.near - both_scatters, max(fit.near_lag, 1e-18)
    fit.scatter, fit.squared_speed = both_scatters / 2, rise / run
    fit.gain_change = max(fit.far_gain - fit.scatter / fit.terms, 0.0)
    doubt = _SURE_SIGMAS * both_scatters / math.sqrt(fit.terms * averaged)
    return math.sqrt(max(rise - doubt, 0.0) / run)
