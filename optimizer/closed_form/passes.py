"""One design of additive beams for a whole band, in one compiled call that allocates nothing.

A pass makes all beams from the present weights, gives each user exactly its rate, and sees what each warden
hears then. That moves the prices, and with them the weights. One pass is the rule, as the last plan's
prices nearly fit. More are made while a warden hears too much, or while much is left to gain.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...kernels.arrays import Complex, Real
from ...kernels.lanes import (
    Block,
    Lanes,
    as_lanes,
    blocks,
    complex_matrix,
    each,
    gather,
    maximum,
    minimum,
    real_vector,
    sqrt,
    squared,
    storage,
    total,
    where,
    within,
)
from ...kernels.vectors import TINY, apply, fill, place_null, put, store
from ...model.band import BandArrays
from ...model.certificate.bounds import Feed, feed_of, told_pool_of
from ...model.certificate.detection import divergence
from ...model.certificate.reach import divergence_of
from ...model.service import Levels
from .compiled import IN_PLACE
from .prices import (
    BOLDNESS,
    FIRST_PRICE,
    HIGHEST_PRICE,
    PRICE,
    WARDEN_TERMS,
    reprice,
    reweigh,
    stream_costs,
)
from .radar import NEEDS, aim, light, share_power, store_covariance
from .streams import BeamGains, find_powers, level_for, listen, load_parties, point_streams

# Each warden is meant to hear this share of what it may. The rest allows for the next estimate's change.
_AIM = 0.85
# Further passes are not worth it for less than this share of the artificial noise's power (0.05 dB).
_LEAST_GAIN = 0.012
# For wardens who pool, a share τ of the artificial noise is spread evenly. What they learn goes as 1/τ to
# 1/τ², and the radar loses about τ/2. So the best τ is in proportion to what the wardens cost, with a floor.
_SPREAD_PER_COST = 4.0
_LEAST_SPREAD = 0.02

Storage = NDArray[Any]


class DesignTargets(NamedTuple):
    """rates: (K,), bit/s/Hz. limit: ϖ. watching: how many wardens limit the streams, all or none."""

    levels: Levels
    power_w: float
    limit: float
    watching: int
    pooled: bool
    rates: Real


class PriceState(NamedTuple):
    """What goes on from one estimate to the next, for B blocks of subbands.

    weights: (B, K + Q, K + 1). prices: (B, K + Q). wardens: (B, Q, WARDEN_TERMS). spread: (B,).
    levels: (K,), of `level_for`. powers_w: (2, Nt), on each antenna of everything and of the streams.
    """

    weights: Storage
    prices: Storage
    wardens: Storage
    spread: Storage
    levels: Real
    powers_w: Real

    @staticmethod
    def fresh(band: BandArrays, terms: DesignTargets) -> "PriceState":
        (subbands, users, _), wardens, antennas = band.h.shape, band.a.shape[1], band.tx.shape[1]
        count, parties = blocks(subbands), users + wardens
        memory = PriceState(
            storage(count, parties, users + 1),
            storage(count, parties),
            storage(count, wardens, WARDEN_TERMS),
            storage(count) + terms.pooled,
            np.zeros(users),
            np.zeros((2, antennas)),
        )
        memory.wardens[:, :, PRICE] = memory.prices[:, users:] = memory.weights[:, users:, :users] = (
            FIRST_PRICE if terms.watching else 0.0
        )
        memory.wardens[:, :, BOLDNESS] = 1.0
        memory.weights[:, :users] = np.expm1(terms.rates * math.log(2))[:, None, None] * FIRST_PRICE
        return memory


class Workspace(NamedTuple):
    """Working arrays, for B blocks. The rest is on the stack.

    channels, units, radii, gains: of `load_parties`. outward, needs: of `aim`. beams: at the power 1.
    heard: (B, 2, K + Q, K + 1), and floors: (B, 2, K + Q), hold a `BeamGains`. powers: (B, K + 1).
    yields: (K, B), how much SINR each subband is to carry, but for a factor. ranks: (B,), of the artificial
        noise.
    """

    channels: Storage
    units: Storage
    outward: Storage
    beams: Storage
    radii: Storage
    gains: Storage
    needs: Storage
    heard: Storage
    floors: Storage
    powers: Storage
    yields: Storage
    ranks: NDArray[np.intp]
    shares: Real

    @staticmethod
    def for_(band: BandArrays) -> "Workspace":
        (subbands, users, n), wardens, antennas = band.h.shape, band.a.shape[1], band.tx.shape[1]
        count, parties = blocks(subbands), users + wardens
        vectors = (
            (parties, n),
            (parties, antennas),
            (wardens, antennas),
            (users + min(wardens, antennas), antennas),
        )
        numbers = (
            (parties,),
            (parties,),
            (NEEDS, wardens),
            (2, parties, users + 1),
            (2, parties),
            (users + 1,),
        )
        return Workspace._make(
            [
                *(storage(count, *shape, dtype=complex) for shape in vectors),
                *(storage(count, *shape) for shape in numbers),
                storage(users, count),
                np.zeros(count, np.intp),
                np.zeros(subbands),
            ]
        )


@IN_PLACE.kernel
def design(
    band: BandArrays,
    terms: DesignTargets,
    memory: PriceState,
    room: Workspace,
    polishing: int,
    searching: int,
    w: Complex,
    R0: Complex,
    u: Complex,
) -> tuple[float, bool]:
    """Write the last covert beams, or else the last. Returns their divergence over its limit, which is
    infinite if they leave a user out, and whether no price can rise any further.

    It makes at most `polishing` passes once it has covert beams, and `searching` while it has none.
    """
    subbands, feed = len(w), feed_of(band.tx)
    subband_w = terms.power_w * share_power(band, True, room.shares)
    for b in range(blocks(subbands)):
        aim(
            band,
            b,
            subband_w / terms.levels.echo_noise_w,
            as_lanes(room.outward)[b],
            as_lanes(room.needs)[b],
            u,
        )
        channels, units = as_lanes(room.channels)[b], as_lanes(room.units)[b]
        load_parties(band, feed, b, channels, as_lanes(room.radii)[b], units, as_lanes(room.gains)[b])

    written, count = math.inf, 0
    while True:
        count += 1
        for b in range(blocks(subbands)):
            _point(feed, terms, subband_w, memory, room, b)
        for k in range(len(terms.rates)):
            memory.levels[k] = level_for(terms.rates[k], as_lanes(room.yields)[k], subbands, memory.levels[k])
        excess, gain, stuck = _weigh(feed, terms, subband_w, memory, room)
        gives_up = written > 1 and (stuck or count >= searching)
        if excess <= 1 or gives_up:
            written = excess
            _write(room, terms.power_w, w, R0)
        if gives_up or (written <= 1 and (count >= polishing or (excess <= 1 and gain < _LEAST_GAIN))):
            return written, stuck


@IN_PLACE.step
def _heard(room: Workspace, b: int) -> BeamGains:
    amplitudes, floors = as_lanes(room.heard)[b], as_lanes(room.floors)[b]
    return BeamGains(amplitudes[0], amplitudes[1], floors[0], floors[1])


@IN_PLACE.step
def _point(
    feed: Feed, terms: DesignTargets, subband_w: float, memory: PriceState, room: Workspace, b: int
) -> None:
    """A block's beams from its weights, and its `yields`: the cheaper a subband, the more it carries."""
    users, heard = len(terms.rates), _heard(room, b)
    units, beams, weights = as_lanes(room.units)[b], as_lanes(room.beams)[b], as_lanes(memory.weights)[b]
    nulls, costs = complex_matrix(users, units.shape[1]), real_vector(users)
    floors = real_vector(len(units) - users)
    for k in range(users):
        place_null(nulls, k, units[k], weights[k, users])
    for q in range(len(floors)):
        floors[q] = weights[users + q, users]
    outward, needs, spread = as_lanes(room.outward)[b], as_lanes(room.needs)[b], as_lanes(memory.spread)[b]
    room.ranks[b] = light(outward, needs, nulls, floors, spread, beams[users:])
    point_streams(units, weights, beams)

    beams, channels, radii = (
        beams[: users + room.ranks[b]],
        as_lanes(room.channels)[b],
        as_lanes(room.radii)[b],
    )
    listen(
        feed, terms.levels, subband_w, memory.powers_w, beams, channels, radii, as_lanes(room.gains)[b], heard
    )
    stream_costs(heard, as_lanes(memory.prices)[b], costs)
    usable = gather(room.shares, b) > 0
    for q in range(users, users + terms.watching):  # with no cover at all, no price could hide the streams
        usable *= (squared(heard.worst[q, users]) + heard.noise[q]) * HIGHEST_PRICE > 1
    if terms.pooled:
        powers = real_vector(users + 1)
        fill(powers, 1.0)
        usable *= _told_pool(feed, terms, subband_w, memory, room, b, powers) < math.inf
    for k in range(users):
        cost = costs[k] * (squared(heard.worst[k, users]) + heard.noise[k] + heard.distortion[k])
        as_lanes(room.yields)[k, b] = where(usable * (cost > 0), 1 / (cost + TINY), 0.0)


@IN_PLACE.step
def _told_pool(
    feed: Feed,
    terms: DesignTargets,
    subband_w: float,
    memory: PriceState,
    room: Workspace,
    b: int,
    powers: Block,
) -> Lanes:
    users, beams = len(terms.rates), as_lanes(room.beams)[b]
    sent = complex_matrix(users + room.ranks[b], len(feed.tx))
    for c in range(len(sent)):
        apply(sent[c], feed.tx, feed.plain, beams[c])
        put(sent[c], sqrt(subband_w * powers[min(c, users)]), sent[c])
    channels, radii = as_lanes(room.channels)[b], as_lanes(room.radii)[b]
    return told_pool_of(feed, terms.levels, memory.powers_w[1], sent, users, channels[users:], radii[users:])


@IN_PLACE.step
def _weigh(
    feed: Feed, terms: DesignTargets, subband_w: float, memory: PriceState, room: Workspace
) -> tuple[float, float, bool]:
    """Give the beams their powers, and move the prices and the weights.

    Returns the largest divergence over its limit, the share of the power that better prices would gain,
    and whether no price can rise any further.
    """
    subbands, users, wardens = len(room.shares), len(terms.rates), terms.watching
    sinrs, costs, told = real_vector(users), real_vector(users), real_vector(wardens)
    gain, rising, left_out = each(0.0), each(0.0), each(0.0)
    fill(told, 0.0)
    for b in range(blocks(subbands)):
        heard, counts, asked = _heard(room, b), within(subbands, b) * (1 / subbands), each(0.0)
        powers, prices = as_lanes(room.powers)[b], as_lanes(memory.prices)[b]
        for k in range(users):
            sinrs[k] = memory.levels[k] * as_lanes(room.yields)[k, b]
            asked += sinrs[k]
            left_out += terms.rates[k] > 0 and not memory.levels[k] > 0
        powers[users] = find_powers(heard, sinrs, powers[:users])
        drowned = (asked > 0) * (powers[users] == 1)
        left_out += drowned
        rising += drowned
        pooled = _told_pool(feed, terms, subband_w, memory, room, b, powers) if terms.pooled else each(0.0)

        spent = each(0.0)
        for q in range(wardens):
            warden, leak = as_lanes(memory.wardens)[b, q], 1.0 * heard.distortion[users + q]
            for k in range(users):
                leak += powers[k] * squared(heard.worst[users + q, k])
            ratio = leak / (powers[users] * squared(heard.worst[users + q, users]) + heard.noise[users + q])
            told[q] += where(counts, counts * maximum(divergence_of(ratio), pooled), 0.0)
            excess = maximum(ratio, sqrt(2 * pooled)) * (1 / (_AIM * terms.limit))  # as ν(x) ≈ x²/2
            excess = where(asked * (1 - drowned), excess, 1.0)
            spent += warden[PRICE] * leak
            gain += counts * warden[PRICE] * leak * minimum(maximum(1 / excess - 1, 0.0), 1.0)
            rising += (excess > 1) * (warden[PRICE] < HIGHEST_PRICE)
            reprice(warden, excess)
            prices[users + q] = warden[PRICE]
        stream_costs(heard, prices, costs)
        for k in range(users):
            prices[k] = minimum(sinrs[k] * costs[k], HIGHEST_PRICE)
        reweigh(heard, prices, costs, terms.limit, as_lanes(memory.weights)[b])
        if terms.pooled:
            best = where(asked, minimum(maximum(_SPREAD_PER_COST * spent, _LEAST_SPREAD), 1.0), 1.0)
            as_lanes(memory.spread)[b] = sqrt(as_lanes(memory.spread)[b] * best)

    if terms.levels.tx_evm:
        _add_up_powers(room, terms.power_w, memory.powers_w)
    worst = 0.0
    for q in range(wardens):
        worst = max(worst, total(told[q]) / divergence(terms.limit))
    return math.inf if total(left_out) else worst, total(gain), not total(rising)


@IN_PLACE.step
def _add_up_powers(room: Workspace, power_w: float, powers_w: Real) -> None:
    subbands, users = len(room.shares), len(room.yields)
    for n in range(powers_w.shape[1]):
        powers_w[0, n] = powers_w[1, n] = 0.0
        for b in range(blocks(subbands)):
            subband_w = within(subbands, b) * gather(room.shares, b) * (power_w / subbands)
            for c in range(users + room.ranks[b]):
                sent_w = total(
                    subband_w
                    * as_lanes(room.powers)[b, min(c, users)]
                    * squared(as_lanes(room.beams)[b, c, n])
                )
                powers_w[0, n] += sent_w
                powers_w[1, n] += sent_w * (c < users)


@IN_PLACE.step
def _write(room: Workspace, power_w: float, w: Complex, R0: Complex) -> None:
    users = w.shape[1]
    for b in range(blocks(len(w))):
        beams, powers, subband_w = (
            as_lanes(room.beams)[b],
            as_lanes(room.powers)[b],
            power_w * gather(room.shares, b),
        )
        for k in range(users):
            store(w[:, k], b, sqrt(subband_w * powers[k]), beams[k])
        store_covariance(R0, b, beams[users : users + room.ranks[b]], subband_w * powers[users], each(0.0))
