"""The centre of each ball, and how far the model lets the channel be from it during a plan's validity.

A link that scatters more than it moves is averaged. A fast one is forecast, if that is more certain.
"""

import math
from typing import Any, NamedTuple

from ..kernels.arrays import Real
from ..kernels.lanes import Block, each, maximum, sqrt, squared, total, where, within
from ..kernels.vectors import TINY, add, energy, fill, inner, put
from .compiled import IN_PLACE
from .forecast import KEPT, ORDER, centre_of_way, foretell, learn, look_ahead
from .links import MEASURED, POWER, VARIANCE, LinkSample

# Fading speeds up and slows down, so the speed during a plan differs from that of late by this share.
_SPEED_DEVIATION = 0.08

# What a ball is made of in each subband: the variance of the scatter in each dimension, a bound on the
# movement, what the measurement leaves open whatever its noise, and the radius. The rest is for `coverage`:
# the squared distance that a later measurement may have, the same of the ball that is being judged, and its
# last score.
SCATTER, DRIFT, UNKNOWN, RADIUS, ALLOWED, JUDGED, SCORE = range(7)
BALL = 7


class TrackTiming(NamedTuple):
    """now: the newest sample's number since the track began. steps: how far it is from the one before.
    at, validity_s: its time, and that of its plan. span: that validity period in steps.
    learnt: from how many samples in a row the forecast has learnt; negative where none is to be made.
    """

    now: int
    steps: int
    at: float
    validity_s: float
    span: float
    learnt: int


@IN_PLACE.step
def extend_track(track: Block, predictor: Any, link: LinkSample, now: int, steps: int) -> None:
    """Each sample has the phase nearest to the last. A forecast fills in for one that was passed over."""
    for step in range(now - steps + 1, now):
        for b in range(len(link.vectors)):
            foretell(track[step % KEPT, b], track, step - 1, b, predictor.taps)
    for b in range(len(link.vectors)):
        new, last, measured = track[now % KEPT, b], track[(now - 1) % KEPT, b], link.figures[b, MEASURED]
        shared = inner(link.vectors[b], last) * (now > 0)
        turn = where(squared(shared) > 0, shared * (1 / sqrt(squared(shared) + TINY)), 1.0)
        put(new, measured * turn, link.vectors[b])
        add(new, (1 - measured) * (now > 0), last)


@IN_PLACE.step
def _best_average(fit: Any, times: Real, moment: TrackTiming) -> tuple[int, float]:
    """How many measurements to average, and the rms drift from their mean in a validity period.

    The mean of m has s²/m of the scatter, and lags behind by their mean age.
    """
    best, best_drift, least, ages_s = 1, 0.0, math.inf, 0.0
    for count in range(1, min(moment.now + 1, ORDER) + 1):
        ages_s += moment.at - times[(moment.now + 1 - count) % KEPT]
        squared_drift = fit.squared_speed * (moment.validity_s + ages_s / count) ** 2
        if squared_drift + fit.scatter / count < least:
            best, best_drift, least = count, math.sqrt(squared_drift), squared_drift + fit.scatter / count
    return best, best_drift


@IN_PLACE.step
def _average(track: Block, now: int, b: int, count: int, centre: Block) -> None:
    """A subband that has only lately been measured at all is the mean of fewer."""
    taken = each(0.0)
    fill(centre, 0.0)
    for i in range(count):
        add(centre, each(1.0), track[(now - i) % KEPT, b])
        taken += energy(track[(now - i) % KEPT, b]) > 0
    put(centre, 1 / maximum(taken, 1.0), centre)


@IN_PLACE.step
def locate(
    fit: Any,
    predictor: Any,
    track: Block,
    times: Real,
    moment: TrackTiming,
    normal: float,
    subbands: int,
    link: LinkSample,
    centre: LinkSample,
    ball: Block,
) -> tuple[float, bool]:
    """Fill in the `centre` and the `ball` (B, BALL). Returns the rms drift, and whether it is forecast.

    normal: the standard normal quantile of the confidence.
    """
    # Scatter whose level varies is a product of two factors, whose logarithms add like errors. And what the
    # newest measurement shows beyond the usual may be real, so it comes on top of that quantile.
    of_level = normal**2 * max(fit.level_variance - 2 / fit.terms, 0.0)
    quantile = math.exp(math.sqrt(math.log(fit.gamma) ** 2 + of_level)) + fit.excess
    averaged, drift = _best_average(fit, times, moment)
    drift *= (1 + normal * _SPEED_DEVIATION) * math.sqrt(1 + fit.excess)

    lead = math.ceil(moment.span)
    forecast = moment.learnt >= 0 and learn(
        predictor, track, subbands, moment.now, moment.steps, lead, moment.learnt
    )
    if forecast:
        # The scatter of the measurement that a forecast was judged on is in the ball already.
        error = moment.span * math.sqrt(quantile * max(predictor.error - fit.scatter / lead**2, 0.0))
        look_ahead(predictor, moment.span)
        weights, squares = predictor.weights, each(0.0)
        for b in range(len(ball)):
            ball[b, DRIFT] = centre_of_way(track, moment.now, b, weights, error, centre.vectors[b])
            squares += within(subbands, b) * squared(ball[b, DRIFT])
        forecast = total(squares) / subbands < drift**2
        if forecast:
            averaged, drift = 1, math.sqrt(total(squares) / subbands)

    # The ball holds a later measurement, scatter and all: nothing shows that scatter to be mere noise.
    unstated = max(fit.scatter - fit.near_stated / 2, 0.0) / max(link.dimensions - 0.5, 0.5)
    seen_share = min(2 * fit.scatter / (fit.near_stated + TINY), 1.0)
    for b in range(len(ball)):
        if not forecast:
            _average(track, moment.now, b, averaged, centre.vectors[b])
            ball[b, DRIFT] = drift
        stated = link.figures[b, VARIANCE]
        centre.figures[b, POWER] = energy(centre.vectors[b]) + TINY
        centre.figures[b, VARIANCE] = stated * (seen_share / averaged)
        centre.figures[b, MEASURED] = link.figures[b, MEASURED]
        ball[b, SCATTER] = (stated + unstated) * (quantile / fit.gamma)
        of_both = (fit.gamma * link.dimensions * (1 + 1 / averaged)) * ball[b, SCATTER]
        ball[b, ALLOWED] = of_both + squared(ball[b, DRIFT]) + TINY
    return drift, forecast
