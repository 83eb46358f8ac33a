"""The covariance R for the radar alone. Nothing here reads a user's channel.

R is the sum of a search beam, which is the same in all directions, and a part that is aimed at the targets.
The search beam finds new targets, and gives users away from every target their power.
"""

from dataclasses import replace

import numpy as np

from ...kernels.arrays import frozen
from ...model import Band, Complex, Service
from ..antennas import ANTENNA_ROUNDS, AntennaLimits
from ..closed_form.holds import for_radar, most_isotropic_w

# Even with a `search_share` of 0 the search beam keeps this share (−60 dB). R then has full rank, so that
# no rounding of a stream can stand out in a direction where nothing else is sent.
_LEAST_SEARCH_SHARE = 1e-6


class RadarDesigner:
    """No clock cuts a design short, so R follows from the echoes and the service alone."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._limits: tuple[float, AntennaLimits] | None = None

    def design(self, band: Band) -> tuple[Complex, Complex]:
        """R (F, Nt, Nt) and the receive beams u (F, Q, Nr). With no echo, R is isotropic.

        It is zero in a subband where all echoes are zero, whatever the users' channels are there.
        """
        service, aims = self._service, self._service.search_share < 1 and band.alpha.any()
        search_w = most_isotropic_w(band, service) * (
            max(service.search_share, _LEAST_SEARCH_SHARE) if aims else 1
        )
        limited = aims and service.max_antenna_power_w < service.max_power_w
        aimed_w = service.max_power_w - search_w if aims else 0.0
        beams = for_radar(band, service, aimed_w, search_w, with_users=False)
        if not limited:
            return beams.R0, beams.u
        search = for_radar(band, service, 0.0, search_w, with_users=False).R0
        aimed = self._within_limits(band, aimed_w, search_w)
        return frozen(search + (aimed + np.conj(aimed.mT)) / 2, np.complex128), beams.u

    def _within_limits(self, band: Band, aimed_w: float, search_w: float) -> Complex:
        """The aimed part, within what the search beam leaves of each antenna's limit."""
        if self._limits is None or self._limits[0] != search_w:
            left_w = self._service.max_antenna_power_w - search_w / band.tx.shape[1]
            left = replace(self._service, max_power_w=aimed_w, max_antenna_power_w=left_w)
            self._limits = search_w, AntennaLimits(left)
        limits, aimed = self._limits[1], np.zeros(0, np.complex128)
        for _ in range(ANTENNA_ROUNDS):
            aimed = limits.sent(
                for_radar(limits.seen(band), self._service, aimed_w, 0.0, with_users=False)
            ).R0
            if limits.settled:
                break
        return aimed
