"""A power limit for each antenna, met by a solver that knows only one budget.

With a multiplier λ_n for each antenna's limit P₁, the limits and the budget P add up to
Σ (1 + λ_n)·p_n ≤ P + P₁·Σ λ_n. That is a plain budget of P for antennas with other gains, so the solver is
given those. The multipliers move until each antenna keeps its limit, and scaling down does the rest.
"""

import math
from dataclasses import replace

import numpy as np

from ..model import Band, Beams, Service

# The most solves for the multipliers to settle.
ANTENNA_ROUNDS = 8
# Beams are designed so that their users can bear being scaled down to this share of their power.
_HEADROOM = 0.9
# The multipliers have settled once the beams keep this share.
_SETTLED = 0.97
# Where the budget can never be reached, the multipliers begin this far above its own, which is 1.
_DOMINANT = 100.0
# An antenna's power goes roughly as 1/(1 + λ)², hence the root in each step. No step is larger than this.
_LARGEST_STEP = 3.0


class AntennaLimits:
    """service: what the solver is to aim at. settled: whether the last beams nearly kept the limits."""

    def __init__(self, service: Service) -> None:
        self._promised = service
        self.binding = service.max_antenna_power_w < service.max_power_w
        noise_w = service.user_noise_w / _HEADROOM
        self.service = replace(service, user_noise_w=noise_w) if self.binding else service
        self.settled = True
        self._multipliers = np.zeros(0)
        self._gains = np.ones(0)

    def seen(self, band: Band) -> Band:
        """The channels of the antennas that the solver is given."""
        if not self.binding:
            return band
        antennas = band.tx.shape[1]
        budget_w, limit_w = self._promised.max_power_w, self._promised.max_antenna_power_w
        if len(self._multipliers) != antennas:
            self._multipliers = np.full(antennas, _DOMINANT if antennas * limit_w <= budget_w else 0.0)
        combined_w = budget_w + limit_w * self._multipliers.sum()
        self._gains = np.sqrt(combined_w / budget_w / (1 + self._multipliers))
        return replace(band, tx=band.tx * self._gains)

    def sent(self, solved: Beams) -> Beams:
        """The solver's beams for the real antennas, within the limits. It moves the multipliers too."""
        if not self.binding:
            return solved
        beams = Beams(solved.w * self._gains, solved.R0 * np.outer(self._gains, self._gains), solved.u)
        powers_w = np.add(*beams.antenna_powers_w())
        if not math.isfinite(powers_w.sum()):
            return beams
        self.settled = self._promised.share_allowed(powers_w) >= _SETTLED
        steps = np.clip(
            np.sqrt(powers_w / self._promised.max_antenna_power_w), 1 / _LARGEST_STEP, _LARGEST_STEP
        )
        self._multipliers = np.clip((1 + self._multipliers) * steps - 1, 0, _DOMINANT**2)
        return beams.within(self._promised)
