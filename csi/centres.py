"""The centre of each ball, and how far the model lets the channel be from it during a plan's life.

A link that scatters more than it moves is averaged. One that moves fast is forecast, where that leaves less
open. All links have the norm 1 here.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import power, scaled
from .compiled import IN_PLACE
from .fluctuation import Fits
from .forecast import KEPT, ORDER, Predictor, foretell, learn, run_on
from .links import Links
from .radii import Quantiles

# Fading speeds up and slows down, so the speed during a life differs from that of late by this share.
_SPEED_DEVIATION = 0.08


class Moment(NamedTuple):
    """now: the newest sample's number since the track began. steps: how far it is from the one before.
    at, life_s: its time, and that of its plan. span: that life in steps.
    learnt: from how many samples in a row the forecast has learnt; negative where none is to be made.
    """

    now: int
    steps: int
    at: float
    life_s: float
    span: float
    learnt: int


class Located(NamedTuple):
    """centres: with the variance of their own noise. The rest are (F, P).

    variance, drift: as in a `Spread`. allowed: the squared distance that a later measurement may have.
    """

    centres: Links
    variance: Real
    drift: Real
    allowed: Real

    @staticmethod
    def like(links: Links) -> "Located":
        power, noise, variance, drift, allowed = (np.empty(links.power.shape) for _ in range(5))
        centres = Links(np.empty_like(links.vectors), power, links.norm, noise, *links[4:])
        return Located(centres, variance, drift, allowed)


@IN_PLACE.kernel
def extend_track(predictor: Predictor, times: Real, links: Links, moment: Moment) -> None:
    """Measurements that were passed over are stood in for by their forecasts, and so is a missing row."""
    now, path = moment.now, predictor.path
    for step in range(moment.steps):
        times[(now - step) % KEPT] = moment.at
    for p in range(len(predictor.track)):
        for f in range(len(links.power)):
            track, vector = predictor.track[p, f], links.vectors[f, p]
            run_on(track, now - moment.steps, moment.steps - 1, predictor.taps[p], path)
            shared = 0j
            for n in range(len(vector)):
                for step in range(1, moment.steps):
                    track[(now - moment.steps + step) % KEPT, n] = path[ORDER - 1 + step, n]
                shared += vector[n].conjugate() * track[(now - 1) % KEPT, n]
            turn = scaled(1 / abs(shared), shared) if shared and now else 1 + 0j
            for n in range(len(vector)):
                kept = track[(now - 1) % KEPT, n] if now else 0j
                track[now % KEPT, n] = turn * vector[n] if links.measured[f, p] else kept


@IN_PLACE.inlined
def _best_average(fit: Any, times: Real, moment: Moment) -> tuple[int, float]:
    """How many measurements to average, and the rms drift from their mean in a life.

    The mean of m has s²/m of the scatter, and lags behind by their mean age.
    """
    best, best_drift, least, ages_s = 1, 0.0, math.inf, 0.0
    for count in range(1, min(moment.now + 1, ORDER) + 1):
        ages_s += moment.at - times[(moment.now + 1 - count) % KEPT]
        squared_drift = fit.squared_speed * (moment.life_s + ages_s / count) ** 2
        if squared_drift + fit.scatter / count < least:
            best, best_drift, least = count, math.sqrt(squared_drift), squared_drift + fit.scatter / count
    return best, best_drift


@IN_PLACE.inlined
def _average(track: Complex, now: int, count: int, centre: Complex) -> None:
    """A row that has only lately been measured at all is the mean of fewer."""
    taken = 0
    for n in range(len(centre)):
        centre[n] = 0
    for i in range(count):
        energy = 0.0
        for n in range(len(centre)):
            centre[n] += track[(now - i) % KEPT, n]
            energy += power(track[(now - i) % KEPT, n])
        taken += energy > 0
    for n in range(len(centre)):
        centre[n] = scaled(1 / max(taken, 1), centre[n])


@IN_PLACE.inlined
def _caution(fit: Any, gamma: float, normal: float) -> float:
    """The factor on the scatter's variance, for which the quantile `gamma` then holds.

    Scatter whose level varies is a product of two factors, whose logarithms add like errors. And what the
    newest measurement shows beyond the usual may be real, so it comes on top.
    """
    of_level = normal**2 * max(fit.level_variance - 2 / fit.terms, 0.0)
    return (math.exp(math.sqrt(math.log(gamma) ** 2 + of_level)) + fit.excess) / gamma


@IN_PLACE.kernel
def locate(
    predictor: Predictor,
    times: Real,
    fits: Fits,
    links: Links,
    moment: Moment,
    quantiles: Quantiles,
    promised: int,
    out: Located,
) -> tuple[float, bool]:
    """Fill in `out`. Returns the largest drift of the first `promised` links, and whether any is forecast."""
    rows, centres = len(links.power), out.centres
    largest, any_forecast = 0.0, False
    lead = math.ceil(moment.span)
    for p in range(len(fits)):
        fit, gamma = fits[p], quantiles.gamma[p]
        caution = _caution(fit, gamma, quantiles.normal)
        averaged, drift = _best_average(fit, times, moment)
        drift *= (1 + quantiles.normal * _SPEED_DEVIATION) * math.sqrt(1 + fit.excess)

        forecast = moment.learnt >= 0 and learn(predictor, p, moment.now, lead, moment.learnt)
        if forecast:
            # The scatter of the measurement that a forecast was judged on is in the ball already.
            of_forecast = max(predictor.errors[p] - fit.scatter / lead**2, 0.0)
            error, squared = moment.span * math.sqrt(caution * gamma * of_forecast), 0.0
            for f in range(rows):
                out.drift[f, p] = foretell(
                    predictor, p, f, moment.now, moment.span, error, centres.vectors[f, p]
                )
                squared += out.drift[f, p] ** 2 / rows
            forecast = squared < drift**2
            if forecast:
                averaged, drift, any_forecast = 1, math.sqrt(squared), True
        largest = max(largest, drift * (p < promised))

        # The ball holds a later measurement, scatter and all: nothing shows that scatter to be mere noise.
        dimensions = links.dimensions[p]
        unstated = max(fit.scatter - fit.near_stated / 2, 0.0) / max(dimensions - 0.5, 0.5)
        for f in range(rows):
            if not forecast:
                _average(predictor.track[p, f], moment.now, averaged, centres.vectors[f, p])
                out.drift[f, p] = drift
            centres.power[f, p] = 1e-300
            for n in range(centres.vectors.shape[2]):
                centres.power[f, p] += power(centres.vectors[f, p, n])
            stated = links.variance[f, p]
            centres.variance[f, p] = (
                stated * min(2 * fit.scatter / (fit.near_stated + 1e-300), 1.0) / averaged
            )
            out.variance[f, p] = (stated + unstated) * caution
            of_both = gamma * dimensions * out.variance[f, p] * (1 + 1 / averaged)
            out.allowed[f, p] = of_both + out.drift[f, p] ** 2 + 1e-300
    return largest, any_forecast
