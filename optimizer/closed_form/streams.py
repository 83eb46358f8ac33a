"""Additive streams: their directions, which subbands carry what, and their powers.

Powers are shares of a subband's budget, and channels have the norm 1 at the antennas. The parties are the K
users and then the Q wardens. The beams are the K streams and then the artificial noise.
"""

import math
from typing import NamedTuple

from ...kernels.arrays import Real
from ...kernels.lanes import (
    Block,
    Lanes,
    complex_matrix,
    complex_vector,
    each,
    gather,
    log1p,
    maximum,
    real_matrix,
    sqrt,
    squared,
    total,
    where,
    within,
)
from ...kernels.vectors import TINY, apply, apply_adjoint, fill_gram, load, normalise, place_null, steer
from ...model.band import BandArrays
from ...model.certificate.bounds import Feed, distortion
from ...model.certificate.reach import group_of, hear, heard_and_reach, least, least_of_one, most, most_of_one
from ...model.service import Levels
from .compiled import IN_PLACE

# Newton's steps for a user's level end this close to its rate, or after so many.
_CLOSE = 1e-4
_MOST_STEPS = 50


class BeamGains(NamedTuple):
    """What each party hears of each beam, if that has the power 1: (K + Q, K + 1), as amplitudes.

    nominal: on its estimated channel. worst: at the least if the beam helps it, and else at the most.
    A user is helped by its own stream, and a warden's promise by the artificial noise.
    noise, distortion: (K + Q,), powers. The second is that of the last pass's beams.
    """

    nominal: Block
    worst: Block
    noise: Block
    distortion: Block


@IN_PLACE.step
def load_parties(
    band: BandArrays, feed: Feed, block: int, channels: Block, radii: Block, units: Block, gains: Block
) -> None:
    """Each channel with its radius, and as it leads from the antennas: a direction of norm 1, and a gain."""
    users = band.h.shape[1]
    for i in range(len(channels)):
        load(channels[i], band.h[:, i] if i < users else band.a[:, i - users], block)
        radii[i] = gather(band.h_radius[:, i] if i < users else band.a_radius[:, i - users], block)
        apply_adjoint(units[i], feed.tx, feed.plain, channels[i])
        gains[i] = normalise(units[i])


@IN_PLACE.step
def point_streams(units: Block, weights: Block, beams: Block) -> None:
    """d_k = (I + Σ_i weight_ik·v_i·v_iᴴ)⁻¹·h_k at the norm 1, over all other parties i."""
    nulls = complex_matrix(len(units), units.shape[1])
    for k in range(weights.shape[1] - 1):
        for count in range(len(units) - 1):
            i = count + (count >= k)
            place_null(nulls, count, units[i], weights[i, k])
        steer(beams[k], units[k], nulls[: len(units) - 1])
        normalise(beams[k])


@IN_PLACE.step
def listen(
    feed: Feed,
    levels: Levels,
    power_w: float,
    powers_w: Real,
    beams: Block,
    channels: Block,
    radii: Block,
    gains: Block,
    heard: BeamGains,
) -> None:
    """Fill in `heard`, by the certificate's own bounds. powers_w: (2, Nt), of all and of the streams."""
    users, count = heard.worst.shape[1] - 1, len(beams)
    sent, gram, z = complex_matrix(count, len(feed.tx)), complex_matrix(count, count), complex_vector(count)
    for c in range(count):
        apply(sent[c], feed.tx, feed.plain, beams[c])
    fill_gram(gram, sent)
    artificial_noise = group_of(gram, users, count)
    for i in range(len(channels)):
        radius, scale = radii[i], 1 / maximum(gains[i], 1e-100)
        hear(z, sent, channels[i])
        for k in range(users):
            worst = least_of_one(z, gram, k, radius) if k == i else most_of_one(z, gram, k, radius)
            heard.nominal[i, k], heard.worst[i, k] = scale * sqrt(squared(z[k])), scale * sqrt(worst)
        worst = (
            most(z, gram, artificial_noise, radius) if i < users else least(z, gram, artificial_noise, radius)
        )
        heard.nominal[i, users] = scale * sqrt(heard_and_reach(z, gram, artificial_noise)[0])
        heard.worst[i, users] = scale * sqrt(worst)
        per_w = scale * scale * (1 / power_w)
        heard.noise[i] = per_w * (levels.user_noise_w if i < users else levels.warden_noise_w)
        heard.distortion[i] = per_w * distortion(
            feed, levels.tx_evm, powers_w[int(i >= users)], channels[i], radius
        )


@IN_PLACE.step
def level_for(rate: float, yields: Block, subbands: int, start: float) -> float:
    """The λ at which the mean of log2(1 + λ·yield) over the subbands is the rate, or a little more.

    yields: (blocks,). The sum is concave in λ, so after Newton's first step all come from below.
    """
    wanted, level = (1 + _CLOSE) * rate * subbands * math.log(2), start
    for _ in range(_MOST_STEPS):
        reached, slope = each(0.0), each(0.0)
        for block in range(len(yields)):
            counted = within(subbands, block) * yields[block]
            reached += log1p(level * counted)
            slope += counted / (1 + level * counted)
        lacking = wanted - total(reached)
        if not total(slope) > 0:
            return 0.0
        if not abs(lacking) > _CLOSE / 2 * wanted:
            break
        level = max(level + lacking / total(slope), 0.0)
    return level


@IN_PLACE.step
def find_powers(heard: BeamGains, sinrs: Block, powers: Block) -> Lanes:
    """Write the streams' powers (K,) at which each user has its SINR at the worst. R0 gets the rest.

    Beside artificial noise of power 1, of which user k hears z_k, they solve

        p_k·own_k = SINR_k·(z_k + Σ_j p_j·other_kj + noise_k·(1 + Σ p)).

    A subband in which the users drown each other, whatever their powers, carries nothing.
    """
    users = len(sinrs)
    system, possible = real_matrix(users, users + 1), each(1.0)
    for k in range(users):
        ratio, noise = sinrs[k] / (squared(heard.worst[k, k]) + TINY), heard.noise[k] + heard.distortion[k]
        for j in range(users):
            system[k, j] = 1 - ratio * noise if j == k else -ratio * (squared(heard.worst[k, j]) + noise)
        system[k, users] = ratio * (squared(heard.worst[k, users]) + noise)
    for k in range(users):
        possible *= system[k, k] > 0
        for i in range(users):
            share = where(possible * (i != k), system[i, k] / system[k, k], 0.0)
            for j in range(k, users + 1):
                system[i, j] -= share * system[k, j]
    in_all = each(1.0)
    for k in range(users):
        powers[k] = where(possible, system[k, users] / system[k, k], 0.0)
        in_all += powers[k]
    for k in range(users):
        powers[k] /= in_all
    return 1 / in_all
