"""What an echo may hide: a second target in the same range gate, who hears the streams by another channel."""

import math

import numpy as np

from ..kernels.arrays import Real
from .links import Parties

# A radius of this many norms takes in a channel of any direction.
ANYTHING = 2.0
# The largest singular value of an m × n matrix of unit noise exceeds √m + √n by this about once in a million.
_ABOVE_THE_EDGE = 1.3
# A second scatterer in the range gate may have a cross-section this much smaller (−15 dB).
_HIDDEN_SCATTERER = 31.6
# The step in a second singular value between two measurements has at least this share of the noise's power.
_LEAST_STEP = 0.25
# The noise is estimated from about this many such steps.
_STEPS = 200


class EchoNoise:
    """The echoes' noise as their second singular values show it, whatever the radio states.

    A second target makes that value large but steady, and noise makes it jump. It is for arrays so small
    that one echo has no weak terms to show the noise.
    """

    def __init__(self) -> None:
        self._steps = 0
        self._share: Real | float = 0.0  # the mean square step, over the stated variance

    def most(self, now: Parties, last: Parties) -> Real:
        """(Q,): the most that the variance may be, with one more pair of measurements."""
        if now.layout.shows_echo_noise:
            return now.least_noise
        rows, stated = len(now.second), now.links.variance[0, now.layout.inward] + 1e-300
        self._steps = min(self._steps + rows, max(_STEPS, rows))
        # Two targets' relative phase trades the first value against the second, and leaves their product.
        out = now.layout.outward
        steps = now.second - last.second * last.links.power[:, out] / now.links.power[:, out]
        self._share += ((steps**2).sum(axis=0) / stated - rows * self._share) / self._steps
        return stated * self._share / _LEAST_STEP


def unknown_shares(parties: Parties, most_noise: Real | float = math.inf) -> Real:
    """(F, P): what a measurement leaves open whatever its noise, as a share of each row's norm.

    A row that was not measured may hold anything. And what an echo has beyond rank one, if that stands out
    of the noise, is an extended target or a second one in the gate. There the noise is taken at its least.
    """
    layout, links = parties.layout, parties.links
    unknown = np.where(links.measured, 0.0, ANYTHING)
    edge = math.sqrt(layout.rx_antennas - 1) + math.sqrt(layout.tx_antennas - 1) + _ABOVE_THE_EDGE
    noise, first = np.minimum(parties.least_noise, most_noise), links.power[:, layout.outward]
    stands_out = parties.second**2 > edge**2 * noise + (1e-6 * first) ** 2
    if stands_out.any():
        beyond = stands_out * parties.second / first
        unknown[:, layout.outward] += np.minimum(np.sqrt(_HIDDEN_SCATTERER * beyond), ANYTHING)
        unknown[:, layout.inward] += beyond
    return unknown
