"""The certificate in closed form: bounds on the worst cases, at a small part of the exact ones' cost.

Each ratio is bounded by the least of what helps over the most of what harms (`reach`), as if each met an
error of its own. So no figure is better than its exact worst case, and with no radii the two are equal.
R0 is taken as it is given, and factored here. `Band` defines the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Complex, Real
from ...kernels.hermitian import power
from ...kernels.lanes import (
    Block,
    Lanes,
    blocks,
    complex_matrix,
    complex_vector,
    each,
    gather,
    largest,
    log1p,
    maximum,
    minimum,
    real_vector,
    sqrt,
    squared,
    total,
    where,
    within,
)
from ...kernels.vectors import (
    add,
    apply,
    apply_adjoint,
    energy,
    factor,
    fill,
    fill_gram,
    is_identity,
    load,
    put,
)
from ..band import BandArrays
from ..service import Levels
from .compiled import IN_PLACE
from .detection import dep_bound, ratio_for
from .pooling import pooled_divergence
from .reach import Group, divergence_of, group_of, hear, least, least_of_one, most, most_of_one
from .worst_subbands import ROUNDING

# The factor of R0 leaves out what is under this share of its trace.
_FLOOR = 1e-14


class Feed(NamedTuple):
    """The way y = tx·x from the antennas. plain: tx is the identity. gain: ‖tx‖₂², from above."""

    tx: Complex
    plain: bool
    gain: float


class _Sent(NamedTuple):
    """A block's streams and then the factor of its R0, as they leave the stack, with their Gram matrix.

    rest: times ‖v‖² + r², the most that what the factor leaves of R0 can add to a power, or take from it.
    """

    beams: Block
    gram: Block
    streams: Group
    artificial_noise: Group
    both: Group
    rest: Lanes


def bounded_cases(
    band: BandArrays, w: Complex, R0: Complex, u: Complex, levels: Levels, pooled: bool, sensing: bool
) -> tuple[bool, Real, Real, Real, Real, Real, float]:
    """Whether the beams are shown to be finite, and R0 a covariance. If so: the figures of `worst_cases`,
    and what one sample tells the wardens if they are `pooled`. The SINRs are 0 without `sensing`.
    """
    (_, users, antennas), wardens, targets = w.shape, band.a.shape[1], u.shape[1]
    table = np.empty((6, max(antennas, users, wardens, targets)))
    sound, told = _bound(band, w, R0, u, levels, pooled, sensing, table)
    return (
        sound,
        table[1, :antennas],
        table[2, :users],
        table[3, :wardens],
        table[4, :wardens],
        table[5, :targets],
        told,
    )


@IN_PLACE.kernel
def _bound(
    band: BandArrays,
    w: Complex,
    R0: Complex,
    u: Complex,
    levels: Levels,
    pooled: bool,
    sensing: bool,
    table: Real,
) -> tuple[bool, float]:
    (_, users, antennas), wardens = w.shape, band.a.shape[1]
    streams_w, antennas_w, rate = table[0, :antennas], table[1, :antennas], table[2, :users]
    excess, dep, sinr = table[3, :wardens], table[4, :wardens], table[5, : u.shape[1]]
    if not _add_up_powers(w, R0, u, streams_w, antennas_w):
        return False, 0.0
    sound, told = _judge(band, w, R0, u, levels, streams_w, antennas_w, rate, excess, sinr, pooled, sensing)
    told = excess[0] if wardens == 1 else told
    for q in range(wardens):
        excess[q] = ratio_for(excess[q])
        dep[q] = dep_bound(excess[q], levels.warden_samples)
    return sound, told


@IN_PLACE.step
def _add_up_powers(w: Complex, R0: Complex, u: Complex, streams_w: Real, antennas_w: Real) -> bool:
    """Each antenna's mean power, of the streams and of everything. Returns whether all is finite, u too."""
    subbands, users, antennas = w.shape
    size = 0.0
    for n in range(antennas):
        of_streams = of_artificial_noise = 0.0
        for f in range(subbands):
            of_artificial_noise += R0[f, n, n].real
            for k in range(users):
                of_streams += power(w[f, k, n])
        streams_w[n], antennas_w[n] = of_streams / subbands, (of_streams + of_artificial_noise) / subbands
        size += of_streams + abs(of_artificial_noise)
    for entry in u.flat:
        size += power(entry)
    return size < math.inf


@IN_PLACE.step
def feed_of(tx: Complex) -> Feed:
    """With a bound on ‖tx‖₂²: 1 for the identity, and otherwise ‖tx‖_F²."""
    squares = 0.0
    for entry in tx.flat:
        squares += power(entry)
    return Feed(tx, is_identity(tx), 1.0 if is_identity(tx) else squares)


@IN_PLACE.step
def _judge(
    band: BandArrays,
    w: Complex,
    R0: Complex,
    u: Complex,
    levels: Levels,
    streams_w: Real,
    antennas_w: Real,
    rate: Real,
    told: Real,
    sinr: Real,
    pooled: bool,
    sensing: bool,
) -> tuple[bool, float]:
    """Fill in the means over the subbands, with each warden's divergence as `told`."""
    (subbands, users, antennas), wardens, n = w.shape, len(told), len(band.tx)
    feed, evm = feed_of(band.tx), levels.tx_evm
    beams, gram = complex_matrix(users + antennas, n), complex_matrix(users + antennas, users + antennas)
    h, a, a_radius = complex_vector(n), complex_matrix(wardens, n), real_vector(wardens)
    z, told_pool = complex_vector(users + antennas), 0.0
    rate[:] = told[:] = sinr[:] = 0.0

    for block in range(blocks(subbands)):
        rank, rest = _load_beams(feed, w, R0, block, beams)
        if rank < 0:
            return False, 0.0
        sent, counts = _sent(beams[: users + rank], gram, users, rest), within(subbands, block)

        # SINR = own stream / (other streams + artificial noise + distortion + σ²)
        for k in range(users):
            load(h, band.h[:, k], block)
            radius = gather(band.h_radius[:, k], block)
            hear(z, sent.beams, h)
            own, others = least_of_one(z, gram, k, radius), most(z, gram, sent.artificial_noise, radius)
            for j in range(users):
                others += most_of_one(z, gram, j, radius) * (j != k)
            z[k] = 0.0
            others = minimum(others, most(z, gram, sent.both, radius)) + _of_rest(sent, h, radius)
            others += distortion(feed, evm, antennas_w, h, radius) + levels.user_noise_w
            rate[k] += total(counts * log1p(own / others)) / (math.log(2) * subbands)

        # x = (streams + their distortion) / (artificial noise + σ²)
        for q in range(wardens):
            load(a[q], band.a[:, q], block)
            a_radius[q] = radius = gather(band.a_radius[:, q], block)
            hear(z, sent.beams, a[q])
            leak = each(0.0)
            for k in range(users):
                leak += most_of_one(z, gram, k, radius)
            leak = minimum(leak, most(z, gram, sent.streams, radius))
            leak += distortion(feed, evm, streams_w, a[q], radius)
            cover = maximum(least(z, gram, sent.artificial_noise, radius) - _of_rest(sent, a[q], radius), 0.0)
            told[q] += total(counts * divergence_of(leak / (cover + levels.warden_noise_w))) / subbands

        if pooled and wardens > 1:
            by_subband = told_pool_of(feed, levels, streams_w, sent.beams, users, a, a_radius)
            told_pool += total(where(counts, by_subband, 0.0)) / subbands
        if sensing:
            _add_sensing(band, feed, levels, antennas_w, u, block, sent, sinr)
    return True, told_pool


@IN_PLACE.step
def _load_beams(feed: Feed, w: Complex, R0: Complex, block: int, beams: Block) -> tuple[int, Lanes]:
    """Returns the rank of the factor S of R0, and the `rest`. It is −1 unless R0 − S·Sᴴ is rounding."""
    users, antennas = w.shape[1:]
    x, left, S = (
        complex_vector(antennas),
        complex_matrix(antennas, antennas),
        complex_matrix(antennas, antennas),
    )
    trace, squares = each(0.0), each(0.0)
    for i in range(antennas):
        load(left[i], R0[:, i], block)
        trace += left[i, i].real
    for i in range(antennas):  # the factor reads the lower triangle, and anything else is left over
        for j in range(i):
            squares += squared(left[j, i] - left[i, j].conjugate())
    skew, squares = sqrt(squares), each(0.0)
    rank = factor(left, _FLOOR * maximum(trace, 0.0), S)
    for i in range(antennas):
        for j in range(i + 1):
            squares += 2 * squared(left[i, j])
    left_over = sqrt(squares) + skew

    for k in range(users):
        load(x, w[:, k], block)
        apply(beams[k], feed.tx, feed.plain, x)
    for c in range(rank):
        apply(beams[users + c], feed.tx, feed.plain, S[c])
    unproven = largest(1 - (left_over <= ROUNDING / 2 * trace))
    return -1 if unproven else rank, 2 * feed.gain * left_over


@IN_PLACE.step
def _sent(beams: Block, gram: Block, users: int, rest: Lanes) -> _Sent:
    fill_gram(gram, beams)
    streams, artificial_noise = group_of(gram, 0, users), group_of(gram, users, len(beams))
    strongest = minimum(
        group_of(gram, 0, len(beams)).strongest, streams.strongest + artificial_noise.strongest
    )
    return _Sent(
        beams, gram, streams, artificial_noise, Group(streams.first, artificial_noise.last, strongest), rest
    )


@IN_PLACE.step
def _of_rest(sent: _Sent, channel: Block, radius: Lanes) -> Lanes:
    return sent.rest * (energy(channel) + radius * radius)


@IN_PLACE.step
def distortion(feed: Feed, tx_evm: float, antennas_w: Real, channel: Block, radius: Lanes) -> Lanes:
    """The most that a receiver hears of the distortion of these powers."""
    heard = each(0.0)
    if not tx_evm:
        return heard
    from_antennas, strongest_w, in_all_w = complex_vector(len(antennas_w)), 0.0, 0.0
    apply_adjoint(from_antennas, feed.tx, feed.plain, channel)
    for n in range(len(antennas_w)):
        heard += abs(antennas_w[n]) * squared(from_antennas[n])
        strongest_w = max(strongest_w, feed.gain * abs(antennas_w[n]))
        for i in range(len(feed.tx)):
            in_all_w += abs(antennas_w[n]) * power(feed.tx[i, n])
    return tx_evm**2 * squared(sqrt(heard) + radius * math.sqrt(min(strongest_w, in_all_w)))


@IN_PLACE.step
def told_pool_of(
    feed: Feed, levels: Levels, streams_w: Real, beams: Block, users: int, a: Block, a_radius: Block
) -> Lanes:
    """`pooled_divergence`, with the streams' distortion as one more stream from each antenna."""
    distorting = len(streams_w) if levels.tx_evm else 0
    streams = complex_matrix(users + distorting, len(feed.tx))
    for k in range(users):
        put(streams[k], 1.0, beams[k])
    for n in range(distorting):
        for i in range(len(feed.tx)):
            streams[users + n, i] = levels.tx_evm * math.sqrt(streams_w[n]) * feed.tx[i, n]
    return pooled_divergence(streams, beams[users:], a, a_radius, levels.warden_noise_w)


@IN_PLACE.step
def _add_sensing(
    band: BandArrays,
    feed: Feed,
    levels: Levels,
    antennas_w: Real,
    u: Complex,
    block: int,
    sent: _Sent,
    sinr: Real,
) -> None:
    """SINR = the target's echo / (the others' + the echoes of the distortion + σ²·‖u‖²)."""
    subbands, targets, terms, n = band.right.shape
    receiver, b = complex_vector(u.shape[2]), complex_vector(len(band.rx))
    right, v, z = complex_vector(n), complex_vector(n), complex_vector(len(sent.beams))
    plain_rx = is_identity(band.rx)
    for q in range(targets):
        load(receiver, u[:, q], block)
        apply(b, band.rx, plain_rx, receiver)
        echo, others, beam = each(0.0), levels.echo_noise_w * energy(receiver), sqrt(energy(b))
        for j in range(targets):
            # Through beam q, target j is read as vᴴ·y, with an error of at most radius_j·‖b‖ in v.
            fill(v, 0.0)
            for s in range(terms):
                heard = each(0j)
                for m in range(len(b)):
                    heard += (b[m] if band.reciprocal else b[m].conjugate()) * gather(
                        band.left[:, j, s, m], block
                    )
                load(right, band.right[:, j, s], block)
                add(v, heard.conjugate(), right)
            radius, strength = gather(band.echo_radius[:, j], block) * beam, power(band.alpha[j])
            hear(z, sent.beams, v)
            if j == q:
                echo = strength * (least(z, sent.gram, sent.both, radius) - _of_rest(sent, v, radius))
            else:
                others += strength * (most(z, sent.gram, sent.both, radius) + _of_rest(sent, v, radius))
            others += strength * distortion(feed, levels.tx_evm, antennas_w, v, radius)
        sinr[q] += total(where(within(subbands, block) * (echo > 0), echo / others, 0.0)) / subbands
