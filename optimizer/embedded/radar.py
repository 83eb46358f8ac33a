"""The covariance R for the radar alone. Nothing here reads a user's channel.

R is the sum of a search beam, which is the same in all directions, and a part that is aimed at the targets.
The search beam finds new targets, and gives users away from every target their power.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model import Band, Complex, Service
from ..realtime.beams.antennas import ANTENNA_ROUNDS, AntennaLimits
from ..realtime.beams.beam_solver import BeamSolver
from ..realtime.beams.floodlight import floodlight

# Even with a `search_share` of 0 the search beam keeps this share (−60 dB). R then has full rank, so that
# no rounding of a stream can stand out in a direction where nothing else is sent.
_LEAST_SEARCH_SHARE = 1e-6


class Radar:
    """No clock cuts a design short, so R follows from the echoes and the service alone.

    pause: called between the rows of a band.
    """

    def __init__(self, service: Service, pause: Callable[[], None] = lambda: None) -> None:
        self._service = service
        self._pause = pause
        self._receivers = BeamSolver(service, pause)
        self._aiming: tuple[float, BeamSolver, AntennaLimits] | None = None

    def design(self, band: Band) -> tuple[Complex, Complex]:
        """R (F, Nt, Nt) and the receive beams u (F, Q, Nr). With no echo, R is isotropic.

        It is zero in a row where all echoes are zero, whatever the users' channels are there.
        """
        band = band.of_targets()
        service, antennas = self._service, band.tx.shape[1]
        isotropic_w = min(service.max_power_w, antennas * service.max_antenna_power_w)
        share = max(service.search_share, _LEAST_SEARCH_SHARE) if band.alpha.any() else 1.0
        R = floodlight(band, share * isotropic_w)
        if share < 1:
            R = R + self._aimed(band, share * isotropic_w)
        return (R + R.conj().mT) / 2, self._receivers.sensing_beams(band, R, math.inf).u

    def _aimed(self, band: Band, search_w: float) -> Complex:
        """The best covariance for the weakest target, within what the search beam leaves of both limits."""
        if self._aiming is None or self._aiming[0] != search_w:
            left = replace(
                self._service,
                max_power_w=self._service.max_power_w - search_w,
                max_antenna_power_w=self._service.max_antenna_power_w - search_w / band.tx.shape[1],
            )
            self._aiming = search_w, BeamSolver(left, self._pause), AntennaLimits(left)
        _, solver, limits = self._aiming
        aimed = np.zeros(0, np.complex128)
        for _ in range(ANTENNA_ROUNDS):
            aimed = limits.sent(solver.sensing_beams(limits.seen(band), None, math.inf)).R0
            if limits.settled:
                break
        return aimed
