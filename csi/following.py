"""From a measurement to its balls, in one compiled call on arrays that are kept from the one before.

1. `_take` keeps the measurement as the sample NOW, with each link scaled to a norm of 1.
2. `_classify` compares it with the last sample. After a gap or a sudden change there is no prediction.
3. `_predict` scores an earlier ball for `coverage`, fits the model of `fluctuation`, sets the validity,
   and picks the `centres` that leave the least open during that time.
4. `_make_balls` finds the `radii`, and writes the band.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.arrays import Complex, Real
from ..kernels.lanes import as_lanes, blocks, each, minimum, scatter, sqrt, squared, storage, total
from ..kernels.vectors import store
from ..model.band import BandArrays
from .centres import ALLOWED, BALL, DRIFT, JUDGED, RADIUS, SCATTER, UNKNOWN, TrackTiming, extend_track, locate
from .compiled import IN_PLACE
from .coverage import BINS, judge, widening
from .distances import pooled
from .echoes import ANTENNAS_TO_SHOW_NOISE, ANYTHING, beyond_a_point, noise_by_steps, take_echo
from .fluctuation import FIT, SUDDEN, is_sudden, refit
from .forecast import KEPT, LONGEST_LEAD, ORDER, PREDICTOR
from .links import FIGURES, MEASURED, POWER, VARIANCE, Fits, Samples, copy_sample, link_of, take_as_measured
from .measured import Arrays
from .radii import find_radii
from .repeats import FINGERPRINTS, make_probes, strike_out, stuck_antenna

# An echo shows only the direction of a warden's channel. It is given this norm, at which the warden's own
# noise hides nothing: the cautious side.
UNKNOWN_GAIN = 1e6
# With this much of its direction unknown in most subbands, an echo is doubtful.
_UNKNOWN_WARDEN = 0.5
# A plan's validity is the time in which the fastest channel moves by this share of its norm, in the rms.
_DRIFT_PER_VALIDITY = 0.035
# After a gap in which a channel has moved by this share of its norm, distances no longer show its speed.
_UNRELATED = 0.3
# The model forgets by 1/e in this many validity periods. After a sudden change, the next one is taken for the
# channel's nature until as many measurements have passed. As many earlier samples are kept, over two of them.
_MEMORY = 16

# The samples: the newest, the last usual one, one that changed suddenly, the newest ball's centre, that of
# the ball which is being judged, scratch, and then a ring of earlier ones.
NOW, _LAST, _ODD, _CENTRE, _JUDGED, _SPARE, _EARLIER = range(7)
# What became of a measurement. After the first two there is a prediction; the second came after an odd one.
FOLLOWED, RETURNED, FIRST, AFTER_A_GAP, CHANGED, STALE = range(6)

_STATE = np.dtype(
    [
        ("taken", np.intp),  # measurements in all
        ("earlier", np.intp),  # samples put into the ring since `began_at`
        ("fitted", np.intp),  # for how many measurements the fit counts
        ("since_sudden", np.intp),  # measurements since the last sudden change
        ("odd", np.intp),  # 1 if the last measurement changed suddenly, and waits for the next to confirm it
        ("now", np.intp),  # this and the next as in `TrackTiming`
        ("learnt", np.intp),
        ("newest_at", np.float64),
        ("began_at", np.float64),  # when the channels last began anew
        ("earned_s", np.float64),  # the validity from before a gap, which need not be watched for again
        ("validity_s", np.float64),  # that of the last plan
        ("judged_until", np.float64),  # the end of the validity of the ball that is being scored
        ("widening", np.float64),  # the factor that those scores put on the radii
        ("sure_speed", np.float64),  # the fastest link's, as far as noise cannot explain it
        ("travel", np.float64),  # the integral of that speed
    ]
)


class FollowInputs(NamedTuple):
    """at: the measurement's time. normal: the standard normal quantile of the confidence.

    step_s, shortest_validity_s, outlasts: of the `Pace`. forecasts: whether its rate allows any.
    alone: the balls are to be those of this measurement alone, with `assumed_drift` as a share of each norm.
    """

    at: float
    lease_s: float
    confidence: float
    normal: float
    bandwidth_hz: float
    step_s: float
    shortest_validity_s: float
    outlasts: bool
    forecasts: bool
    alone: bool
    assumed_drift: float


class FollowResult(NamedTuple):
    """party, size: the link that changed suddenly and by how much, or else the fastest one and its speed.

    wanted_s, watched_s: the validity period that the speed allows, and the one that has been earned.
    """

    event: int
    party: int
    size: float
    validity_s: float
    wanted_s: float
    watched_s: float
    drift: float
    forecast: bool
    gain_step: float
    widening: float


class ChannelHistory(NamedTuple):
    """All that is kept from one measurement to the next, for P links in B blocks of subbands.

    balls: (P, B, BALL). tracks: (P, KEPT, B, n), the samples that a forecast rests on, with their `times`.
    counts: the histogram of `coverage`. fingerprints, probes: for `repeats`.
    """

    state: NDArray[Any]
    fits: Fits
    predictors: NDArray[Any]
    samples: Samples
    balls: NDArray[Any]
    tracks: NDArray[Any]
    times: Real
    counts: Real
    fingerprints: NDArray[Any]
    probes: Complex
    scratch_by_subband: Complex

    @staticmethod
    def fresh(subbands: int, links: int, antennas: int) -> "ChannelHistory":
        kept, count, state = _EARLIER + _MEMORY, blocks(subbands), np.zeros(1, _STATE)
        state["since_sudden"], state["widening"] = _MEMORY, 1.0
        vectors, figures = (
            storage(kept, links, count, antennas, dtype=complex),
            storage(kept, links, count, FIGURES),
        )
        return ChannelHistory(
            state,
            np.zeros(links, FIT),
            np.zeros(links, PREDICTOR),
            Samples(vectors, figures, np.zeros((kept, links)), np.zeros(kept)),
            storage(links, count, BALL),
            storage(links, KEPT, count, antennas, dtype=complex),
            np.zeros(KEPT),
            np.zeros(BINS),
            storage(links, count, FINGERPRINTS, dtype=complex),
            make_probes(antennas),
            np.zeros((subbands + 1, antennas + 3), np.complex128),
        )


@IN_PLACE.kernel
def follow(
    new: Arrays,
    old: Arrays,
    inputs: FollowInputs,
    history: ChannelHistory,
    exact: BandArrays,
    band: BandArrays,
) -> tuple[tuple[Any, ...], int, int]:
    """Fill in the `band`, and as `exact` the measurement with no radii. `old` is the one before, or the same.

    Returns a `FollowResult`, any stuck antenna as 3·(party·Nt + antenna) + field, and any doubtful echo.
    The last two are −1 if there is none.
    """
    state, fits, samples = history.state[0], history.fits, history.samples
    # The links that a promise rests on come first: the users' and the wardens'.
    promised = new.users.shape[1] + (new.wardens.shape[1] or new.echoes.shape[1])
    _take(new, history)
    stuck, stale = -1, False
    now, last = (new.users, new.echoes, new.wardens), (old.users, old.echoes, old.wardens)
    for field in range(len(now) if state.taken else 0):
        antenna = stuck_antenna(now[field], last[field])
        stuck = len(now) * antenna + field if stuck < 0 <= antenna else stuck
    for p in range(len(fits)):
        link, fingerprints = link_of(samples, fits, NOW, p), as_lanes(history.fingerprints)[p]
        fits[p].stale = strike_out(link, len(new.users), history.probes, fingerprints, state.taken)
        stale |= p < promised and fits[p].stale > 0
    state.taken += 1

    finding = _without_prediction(STALE) if stale or stuck >= 0 else _classify(new, inputs, history, promised)
    followed = finding.event <= RETURNED and not inputs.alone
    doubtful = _make_balls(new, inputs, history, followed, exact, band)
    return finding[:], stuck, doubtful  # a plain tuple is the quicker to hand over


@IN_PLACE.step
def _without_prediction(event: int) -> FollowResult:
    return FollowResult(event, 0, 0.0, 0.0, 0.0, 0.0, 0.0, False, 0.0, 1.0)


@IN_PLACE.step
def _take(new: Arrays, history: ChannelHistory) -> None:
    """Each echo becomes two links: its way out, and its way back."""
    fits, samples, users, echoes = history.fits, history.samples, new.users.shape[1], new.echoes.shape[1]
    norms, first_out = samples.norms[NOW], len(fits) - 2 * echoes
    for p in range(first_out):
        measured = new.users[:, p, 0] if p < users else new.wardens[:, p - users, 0]
        norms[p] = take_as_measured(measured, new.noise[p], link_of(samples, fits, NOW, p))
    for out in range(first_out, first_out + echoes):
        ways = link_of(samples, fits, NOW, out), link_of(samples, fits, NOW, out + echoes)
        norms[out], norms[out + echoes], fits[out].least_noise = take_echo(
            new.echoes[:, out - first_out], new.noise[out], *ways
        )


@IN_PLACE.step
def _classify(new: Arrays, inputs: FollowInputs, history: ChannelHistory, promised: int) -> FollowResult:
    """Decide whether the channels so far say where the next ones are, and if so predict those."""
    state, fits, samples = history.state[0], history.fits, history.samples
    interval_s = inputs.at - state.newest_at
    samples.times[NOW] = state.newest_at = inputs.at
    state.travel += state.sure_speed * interval_s
    if not state.earlier:
        _begin(history, NOW, 0.0)
        return _without_prediction(FIRST)
    if state.sure_speed * interval_s > _UNRELATED and interval_s > 2 * inputs.shortest_validity_s:
        _begin(history, NOW, state.validity_s)
        return _without_prediction(AFTER_A_GAP)

    after_odd, party, size = state.odd > 0, 0, 0.0
    state.odd = 0
    state.since_sudden += 1
    forgiving = after_odd or state.since_sudden > _MEMORY
    for p in range(len(fits)):
        change = pooled(link_of(samples, fits, NOW, p), link_of(samples, fits, _LAST, p))
        sudden = is_sudden(fits[p], change, inputs.at - samples.times[_LAST], forgiving)
        if sudden and p < promised and change.squared > size**2:
            party, size = p, math.sqrt(change.squared)
    if size and forgiving and not after_odd:
        copy_sample(samples, NOW, _ODD)
        state.odd, state.since_sudden = 1, 0
        return FollowResult(CHANGED, party, size, 0.0, 0.0, 0.0, 0.0, False, 0.0, 1.0)
    if size and after_odd:  # the change has lasted; if not, one odd measurement is forgotten
        state.fitted = 0
        _begin(history, _ODD, 0.0)
    return _predict(new, inputs, history, promised, RETURNED if after_odd and not size else FOLLOWED)


@IN_PLACE.step
def _begin(history: ChannelHistory, sample: int, earned_s: float) -> None:
    """Start anew from this sample. The fit is kept, since scatter and speeds outlast a pattern and a gap."""
    state, samples = history.state[0], history.samples
    state.earlier, state.odd, state.now, state.learnt = 1, 0, 0, -1
    state.began_at = history.times[0] = samples.times[sample]
    state.earned_s, state.judged_until = earned_s, -math.inf
    copy_sample(samples, sample, _LAST)
    copy_sample(samples, sample, _EARLIER)
    for p in range(len(history.fits)):
        link = link_of(samples, history.fits, sample, p)
        extend_track(as_lanes(history.tracks)[p], history.predictors[p], link, 0, 1)


@IN_PLACE.step
def _predict(
    new: Arrays, inputs: FollowInputs, history: ChannelHistory, promised: int, event: int
) -> FollowResult:
    state, samples, subbands = history.state[0], history.samples, len(new.users)
    if inputs.at <= state.judged_until:
        _score_the_judged_ball(inputs, history, promised, subbands)
    party, speed, gain_step = _refit_links(inputs, history, promised, new.users.shape[1])

    # The speed sets the validity, but no plan is valid for longer than the channels have been watched.
    wanted_s = min(max(_DRIFT_PER_VALIDITY / max(speed, 1e-9), inputs.shortest_validity_s), inputs.lease_s)
    watched_s = max(inputs.at - state.began_at, state.earned_s)
    state.validity_s = min(wanted_s, max(watched_s, inputs.shortest_validity_s * inputs.outlasts))

    drift, forecast = _centre(inputs, history, promised, subbands, _advance_tracks(inputs, history))
    if min(new.echoes.shape[2:]) < ANTENNAS_TO_SHOW_NOISE:
        _bound_the_echoes_noise(history, new.echoes.shape[1], subbands)

    # The ring's samples are spaced so that they reach two validity periods back.
    copy_sample(samples, NOW, _LAST)
    if inputs.at - samples.times[_EARLIER + (state.earlier - 1) % _MEMORY] >= 2 * wanted_s / _MEMORY:
        copy_sample(samples, NOW, _EARLIER + state.earlier % _MEMORY)
        state.earlier += 1
    return FollowResult(
        event, party, speed, state.validity_s, wanted_s, watched_s, drift, forecast, gain_step, state.widening
    )


@IN_PLACE.step
def _score_the_judged_ball(
    inputs: FollowInputs, history: ChannelHistory, promised: int, subbands: int
) -> None:
    """Count where the new measurement lies in an earlier ball, and widen the radii if too many lie out."""
    fits, samples, balls = history.fits, history.samples, as_lanes(history.balls)
    for p in range(promised):
        centre, now = link_of(samples, fits, _JUDGED, p), link_of(samples, fits, NOW, p)
        judge(centre, now, subbands, balls[p], history.counts)
    history.state[0].widening = widening(history.counts, inputs.confidence)


@IN_PLACE.step
def _refit_links(
    inputs: FollowInputs, history: ChannelHistory, promised: int, users: int
) -> tuple[int, float, float]:
    """Fit each link to its distances from two samples: the last, and one that is a validity period old.

    Returns the fastest of the promised links, its speed, and the largest step in a user's gain.
    """
    state, fits, samples = history.state[0], history.fits, history.samples
    at, times, norms = inputs.at, samples.times, samples.norms
    lag_s, far = max(state.validity_s, inputs.shortest_validity_s), _LAST
    for age in range(min(state.earlier, _MEMORY)):
        if at - times[far] < lag_s or times[far] == times[_LAST]:
            far = _EARLIER + (state.earlier - 1 - age) % _MEMORY
    near_s, far_s = at - times[_LAST], at - times[far]
    state.fitted += 1
    averaged = float(min(state.fitted, _MEMORY * max(lag_s / inputs.step_s, 1.0)))

    fastest, speed, gain_step, state.sure_speed = 0, 0.0, 0.0, 0.0
    for p in range(len(fits)):
        fit, now = fits[p], link_of(samples, fits, NOW, p)
        from_last = pooled(now, link_of(samples, fits, _LAST, p))
        from_far = pooled(now, link_of(samples, fits, far, p))
        sure = refit(fit, from_last, near_s, from_far, far_s, norms[NOW, p] / norms[far, p], averaged)
        if p < promised:
            state.sure_speed = max(state.sure_speed, sure)
            if fit.squared_speed >= speed**2:
                fastest, speed = p, math.sqrt(fit.squared_speed)
        if p < users and fit.gain_change > SUDDEN**2 * fit.squared_speed * fit.far_lag:
            gain_step = max(gain_step, math.sqrt(fit.gain_change))
    return fastest, speed, gain_step


@IN_PLACE.step
def _advance_tracks(inputs: FollowInputs, history: ChannelHistory) -> TrackTiming:
    """Number the new sample in the radio's usual steps, and decide whether a forecast may be made."""
    state = history.state[0]
    span, steps = state.validity_s / inputs.step_s, 1
    forecasts = inputs.forecasts and 0 < span <= min(LONGEST_LEAD, state.now + 1) and state.now >= ORDER
    if forecasts and state.learnt >= 0:  # measurements that were passed over leave their places empty
        interval_s = inputs.at - history.samples.times[_LAST]
        steps = min(max(round(interval_s / inputs.step_s), 1), LONGEST_LEAD)
    state.now += steps
    state.learnt = state.learnt + 1 if forecasts else -1
    return TrackTiming(state.now, steps, inputs.at, state.validity_s, span, state.learnt)


@IN_PLACE.step
def _bound_the_echoes_noise(history: ChannelHistory, echoes: int, subbands: int) -> None:
    """With few antennas an echo's own matrix cannot show its noise, so the step from the last bounds it."""
    fits, samples, norms = history.fits, history.samples, history.samples.norms
    for p in range(len(fits) - 2 * echoes, len(fits) - echoes):
        now, last = link_of(samples, fits, NOW, p), link_of(samples, fits, _LAST, p)
        most = noise_by_steps(fits[p], now, last, norms[_LAST, p] / norms[NOW, p], subbands)
        fits[p].least_noise = min(fits[p].least_noise, most)


@IN_PLACE.step
def _centre(
    inputs: FollowInputs, history: ChannelHistory, promised: int, subbands: int, moment: TrackTiming
) -> tuple[float, bool]:
    """Returns the largest drift of the promised links, and whether any link is forecast.

    A ball is judged by the measurements that come within its validity, and then the newest takes its place.
    """
    state, fits, samples, balls = history.state[0], history.fits, history.samples, as_lanes(history.balls)
    largest, any_forecast = 0.0, False
    for step in range(moment.steps):
        history.times[(moment.now - step) % KEPT] = moment.at
    for p in range(len(fits)):
        track, predictor = as_lanes(history.tracks)[p], history.predictors[p]
        link, centre = link_of(samples, fits, NOW, p), link_of(samples, fits, _CENTRE, p)
        extend_track(track, predictor, link, moment.now, moment.steps)
        drift, forecast = locate(
            fits[p], predictor, track, history.times, moment, inputs.normal, subbands, link, centre, balls[p]
        )
        largest, any_forecast = max(largest, drift * (p < promised)), any_forecast or forecast
    if moment.at + inputs.step_s > state.judged_until:
        state.judged_until = moment.at + moment.validity_s
        copy_sample(samples, _CENTRE, _JUDGED)
        for p in range(promised):
            for b in range(balls.shape[1]):
                balls[p, b, JUDGED] = balls[p, b, ALLOWED]
    return largest, any_forecast


@IN_PLACE.step
def _make_balls(
    new: Arrays,
    inputs: FollowInputs,
    history: ChannelHistory,
    followed: bool,
    exact: BandArrays,
    band: BandArrays,
) -> int:
    """Find the radii, around the measurement itself unless it was `followed`. Returns a doubtful echo."""
    fits, samples, balls, echoes = history.fits, history.samples, as_lanes(history.balls), new.echoes.shape[1]
    first_out, doubtful = len(fits) - 2 * echoes, -1
    for p in range(len(fits)):
        link, fits[p].gain = link_of(samples, fits, NOW, p), samples.norms[NOW, p]
        for b in range(balls.shape[1]):
            balls[p, b, UNKNOWN], balls[p, b, RADIUS] = ANYTHING * (1 - link.figures[b, MEASURED]), 0.0
            if not followed:
                balls[p, b, SCATTER], balls[p, b, DRIFT] = link.figures[b, VARIANCE], inputs.assumed_drift
    _fill_band(history, NOW, exact)

    for q in range(echoes - 1, -1, -1):
        p, majority = first_out + q, each(0.0)
        out = link_of(samples, fits, NOW, p)
        for b in range(balls.shape[1]):
            ways = beyond_a_point(out, b, samples.norms[NOW, p], fits[p].least_noise, new.echoes.shape[2])
            balls[p, b, UNKNOWN] += ways[0]
            balls[p + echoes, b, UNKNOWN] += ways[1]
            majority += out.figures[b, MEASURED] * (2 * (ways[0] > _UNKNOWN_WARDEN) - 1)
        doubtful = q if total(majority) > 0 else doubtful

    centres, factor = _CENTRE if followed else NOW, history.state[0].widening if followed else 1.0
    for p in range(len(fits)):
        fit, link, spare = fits[p], link_of(samples, fits, centres, p), link_of(samples, fits, _SPARE, p)
        find_radii(
            link,
            fit.gamma,
            inputs.normal,
            factor,
            inputs.bandwidth_hz,
            history.scratch_by_subband,
            spare,
            balls[p],
        )
        # A common gain turns no direction.
        fit.gain *= math.exp(inputs.normal * fit.harmful * math.sqrt(fit.gain_change)) if followed else 1.0
    _fill_band(history, centres, band)
    return doubtful


@IN_PLACE.step
def _fill_band(history: ChannelHistory, sample: int, band: BandArrays) -> None:
    """Write a sample and its radii. With reference receivers, the echoes' ways out serve only for sensing."""
    fits, vectors, balls = history.fits, as_lanes(history.samples.vectors)[sample], as_lanes(history.balls)
    figures, users, rx_antennas = as_lanes(history.samples.figures)[sample], band.h.shape[1], len(band.rx)
    echoes = 0
    for fit in fits:
        echoes += fit.scale_free > 0
    first_out = len(fits) - 2 * echoes
    for b in range(balls.shape[1]):
        for p in range(first_out):
            channel, radius = (
                (band.h[:, p], band.h_radius[:, p])
                if p < users
                else (band.a[:, p - users], band.a_radius[:, p - users])
            )
            scatter(radius, b, fits[p].gain * balls[p, b, RADIUS])
            for n in range(channel.shape[1]):
                scatter(channel[:, n], b, fits[p].gain * vectors[p, b, n].conjugate())
        for q in range(echoes):
            out, back = first_out + q, first_out + echoes + q
            per_size = 1 / sqrt(figures[out, b, POWER])
            angle = minimum(balls[out, b, RADIUS] * per_size, ANYTHING)
            for n in range(band.right.shape[3]):
                scatter(band.right[:, q, 0, n], b, UNKNOWN_GAIN * per_size * vectors[out, b, n].conjugate())
            if first_out == users:
                # One receive antenna sees two targets in a gate as one, whose channel is neither's.
                scatter(
                    band.a_radius[:, q],
                    b,
                    UNKNOWN_GAIN * (angle if rx_antennas > 1 else ANYTHING * (angle > 0)),
                )
            # E = inward·vᴴ changes through its left factor and through the angle of v, at right angles.
            change = sqrt(squared(balls[back, b, RADIUS]) + angle * angle * figures[back, b, POWER])
            scatter(band.echo_radius[:, q], b, fits[back].gain * change)
            store(band.left[:, q, 0], b, each(fits[back].gain / UNKNOWN_GAIN), vectors[back, b])
