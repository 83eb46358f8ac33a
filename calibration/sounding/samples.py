"""From repeated samples of an effective channel to their mean and its noise."""

from dataclasses import dataclass

import numpy as np

from ...model import Complex, InputError, Real
from ...model.stack.phases import aligned

# Radios compute in single precision, so no measurement is taken as better than this.
_LEAST_NOISE = 1e-12
# Below this, aligning the phases of noisy samples biases their mean, however many there are.
_MIN_SNR_DB = 10.0
# A sample counts as unsettled from so many standard errors beyond the noise.
_UNSETTLED_SIGMAS = 4


@dataclass(frozen=True, eq=False)
class Averaged:
    """The samples' means, and their noise.

    rows: (N, P, A), the mean for each pattern and probe.
    noise: (P,), the variance of one entry of such a mean.
    freedom: the real degrees of freedom behind each value of `noise`.
    dropped: how many samples at the start of each pattern were taken while the stack settled.
    """

    rows: Complex
    noise: Real
    freedom: int
    dropped: int


def average(samples: Complex, who: str, coherent: bool = False) -> Averaged:
    """Average samples (N, R, P, A) over R. Unless `coherent`, each row has a phase of its own.

    `who` is what the P rows are called in messages.
    """
    power = np.mean(np.abs(samples) ** 2, axis=(0, 1, 3))
    if not power.all():
        raise InputError(f"the radio reported only zeros for {who} {np.argmin(power) + 1}")
    dropped = _unsettled(samples / np.sqrt(power)[:, None])
    kept = samples[:, dropped:]
    if not coherent:
        kept = aligned(kept, aligned(kept, kept[:, -1:]).mean(axis=1, keepdims=True))
    patterns, count, _, antennas = kept.shape
    rows = kept.mean(axis=1)
    # Of each row's 2·A real numbers, aligning its phase has taken one.
    freedom = patterns * (count - 1) * (2 * antennas - (not coherent))
    scatter = (np.abs(kept - rows[:, None]) ** 2).sum(axis=(0, 1, 3))
    noise = np.maximum(2 * scatter / freedom, _LEAST_NOISE * power)
    snr_db = 10 * np.log10(np.maximum(power / noise - 1, 1e-3))
    if not coherent and snr_db.min() < _MIN_SNR_DB:
        raise InputError(
            f"{who} {np.argmin(snr_db) + 1} has an SNR of {snr_db.min():.1f} dB in a sample, under the "
            f"{_MIN_SNR_DB:g} dB that it takes: raise the pilots' power or length"
        )
    return Averaged(rows, noise / count, freedom, dropped)


def _unsettled(samples: Complex) -> int:
    """Count the samples that differ from the last one by more than the last two differ."""
    count = samples.shape[1]
    if count < 3:
        raise InputError(
            f"there are {count} samples of each pattern, and telling noise from settling takes 3"
        )
    last = samples[:, -1:]
    change = (np.abs(aligned(samples[:, :-1], last) - last) ** 2).mean(axis=(2, 3))
    # The patterns are independent trials, so their spread says what chance can do.
    excess = change[:, :-1] - change[:, -1:]
    chance = _UNSETTLED_SIGMAS * excess.std(axis=0) / np.sqrt(max(len(excess) - 1, 1)) + _LEAST_NOISE
    moving = np.flatnonzero(excess.mean(axis=0) > chance)
    dropped = int(moving[-1]) + 1 if len(moving) else 0
    if count - dropped < 3:  # two alone cannot show that the movement has ended
        raise InputError(
            f"the stack was still settling in {dropped} of the {count} samples of each pattern; "
            "raise settle_ms or --samples"
        )
    return dropped
