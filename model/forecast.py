"""Where a moving channel will be a little later: straight on from where it has just been."""

import math

from .compiled import IN_PLACE
from .distances import overlap
from .hermitian import power, scaled
from .links import Links, empty_links, set_norm


def forecast(now: Links, before: Links, lag_s: float, lead_s: float) -> Links:
    """x + g·(x − e^jφ·x_before) with g = lead/lag, for links of one shape. It carries the noise of both."""
    ahead = empty_links(now.vectors.shape, now.dimensions, now.scale_free)
    _extrapolate(now, before, lead_s / lag_s, ahead)
    return ahead


@IN_PLACE.kernel
def _extrapolate(now: Links, before: Links, gain: float, ahead: Links) -> None:
    rows, links, antennas = now.vectors.shape
    for p in range(links):
        for f in range(rows):
            shared = overlap(now, f, before, f, p)
            turn = scaled(1 / (math.sqrt(power(shared)) + 1e-300), shared)
            for n in range(antennas):
                entry = scaled(1 + gain, now.vectors[f, p, n]) - scaled(gain, turn * before.vectors[f, p, n])
                ahead.vectors[f, p, n] = entry
                ahead.power[f, p] += power(entry)
            ahead.variance[f, p] = (1 + gain) ** 2 * now.variance[f, p] + gain**2 * before.variance[f, p]
            ahead.floor[f, p] = (1 + gain) * now.floor[f, p] + gain * before.floor[f, p]
        set_norm(ahead, p)
