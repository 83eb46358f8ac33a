"""Dividing the radar's covariance R among the users, subband by subband.

With R = L·Lᴴ the radio sends L·z for white noise z, of which user k hears g_kᴴ·z, with g_k = Lᴴ·txᴴ·h_k.
A stream takes over one direction v_k of z, so its beam is w_k = L·v_k. If VᴴV ⪯ I, what is left over,
R0 = L·(I − V·Vᴴ)·Lᴴ, is a covariance, and R0 + W·Wᴴ = R.

All of z that is not its own stream disturbs a user, whether it is artificial noise or another stream. So

    SINR_k = c_k / (1 − c_k + 1/snr_k),    c_k = |g_kᴴ·v_k|² / ‖g_k‖²,

where snr_k sets ‖g_k‖² against noise, distortion and the channel's error. A user who has a subband alone gets
v = g/‖g‖ and c = 1. Users who share one get the orthonormal directions that are nearest to theirs: the
polar factor of [d_k·g_k/‖g_k‖], in which a larger priority d_k raises c_k at the others' cost.

L itself is never needed: the g_k have the Gram matrix Hᴴ·R·H, and L·g_k = R·txᴴ·h_k.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    log1p,
    minimum,
    real_vector,
    scatter,
    sqrt,
    squared,
    total,
    where,
    within,
)
from ...kernels.vectors import (
    TINY,
    add,
    add_outer,
    apply,
    apply_adjoint,
    energy,
    fill,
    inner,
    is_identity,
    load,
    store,
    store_hermitian,
)
from ...model import Band, Service
from ...model.band import BandArrays
from ...model.service import Levels
from .assignment import assign_subbands
from .compiled import IN_PLACE
from .polar import polar

# The largest group that is tried for a subband, besides that of all users.
_LARGEST_GROUP = 4
# A radius bounds the error at its worst, at the subband's edge and at the end of a plan's validity. The usual
# error is about this share of it.
_USUAL_ERROR = 0.25
# However wide a ball is, the direct path outlasts the reflections. So the error is taken to be at most this
# share of the channel's norm.
_WIDEST_ERROR = 0.3
# The priorities are moved at most this often, and until the rates are this close to each other.
_BALANCING_STEPS = 30
_BALANCED = 1.02
# They stop too once a step raises the least rate by less than this factor.
_WORTH_A_STEP = 1.005
# The streams leave this share of their directions to the noise, so that no rounding makes R0 indefinite.
_LEFT_OVER = 1e-6


class _Users(NamedTuple):
    """beams: (F, K, Nt), L·g_k/‖g_k‖. gram: (F, K, K), of the g_k/‖g_k‖. snr: (F, K)."""

    beams: Complex
    gram: Complex
    snr: Real


class Sharing:
    """The users of a band under one R (F, Nt, Nt), which is positive definite or zero in each subband.

    It works with the rates that are to be expected, and leaves their worst cases to the certificate.
    alone: (K,), the rate of each user if it had every subband to itself.
    """

    def __init__(self, band: Band, R: Complex, service: Service) -> None:
        subbands, users, antennas = band.rows, band.users, R.shape[2]
        self._R = R
        shapes = (subbands, users, antennas), (subbands, users, users)
        self._users = _Users(
            np.empty(shapes[0], complex), np.empty(shapes[1], complex), np.empty((subbands, users))
        )
        largest = max(min(users - 1, antennas, _LARGEST_GROUP), 1)
        self._members = np.zeros((subbands, users * largest + 1, users), bool)
        self._rates = np.zeros(self._members.shape)
        _whiten(band.arrays, R, service.levels, np.empty(antennas), self._users)
        picked, grams = np.empty((subbands, users), np.intp), np.empty((subbands, users, users), complex)
        _form_groups(self._users, picked, grams, np.empty((subbands, users)), self._members, self._rates)
        self.alone = self._rates[:, :users].sum(axis=(0, 1)) / subbands

    def beams(self, weights: Real) -> tuple[Complex, Complex]:
        """w (F, K, Nt) and R0 (F, Nt, Nt) with the largest least rate_k/weights_k."""
        chosen = assign_subbands(self._rates / weights)
        members = self._members[np.arange(len(chosen)), chosen]
        w, R0 = np.empty_like(self._users.beams), np.empty_like(self._R)
        _share(self._users, members, weights, np.empty((3, len(weights))), self._R, w, R0)
        return w, R0


@IN_PLACE.kernel
def _whiten(band: BandArrays, R: Complex, levels: Levels, antennas_w: Real, users: _Users) -> None:
    """The snr is against what no beam can null: the user's noise, the transmitter's distortion, and what the
    channel's usual error lets through if it points in a random direction. `antennas_w` is scratch.
    """
    (subbands, count, antennas), n, plain = users.beams.shape, len(band.tx), is_identity(band.tx)
    covariance, channels = complex_matrix(antennas, antennas), complex_matrix(count, antennas)
    beams, h, mean_gains = complex_matrix(count, antennas), complex_vector(n), real_vector(count)
    scales = real_vector(count)
    for i in range(antennas):
        antennas_w[i] = 0.0
        for f in range(subbands):
            antennas_w[i] += R[f, i, i].real / subbands
    fill(mean_gains, 0.0)
    for block in range(blocks(subbands)):
        for k in range(count):
            load(h, band.h[:, k], block)
            mean_gains[k] += total(within(subbands, block) * energy(h)) / subbands

    for block in range(blocks(subbands)):
        radiated_w = each(0.0)  # tr(tx·R·txᴴ)
        for i in range(antennas):  # covariance[i] is the column i of R
            load(covariance[i], R[:, :, i], block)
            apply(h, band.tx, plain, covariance[i])
            for m in range(n):
                radiated_w += (h[m] * band.tx[m, i].conjugate()).real
        for k in range(count):
            load(h, band.h[:, k], block)
            apply_adjoint(channels[k], band.tx, plain, h)
            fill(beams[k], 0.0)
            disturbance_w = each(levels.user_noise_w)
            for i in range(antennas):
                add(beams[k], channels[k, i], covariance[i])
                disturbance_w += levels.tx_evm**2 * antennas_w[i] * squared(channels[k, i])
            error = squared(_USUAL_ERROR * gather(band.h_radius[:, k], block))
            disturbance_w += minimum(error, _WIDEST_ERROR**2 * mean_gains[k]) * radiated_w * (1 / n)
            heard_w = inner(channels[k], beams[k]).real
            scales[k] = where(heard_w > 0, 1 / sqrt(heard_w + TINY), 0.0)
            scatter(users.snr[:, k], block, where(heard_w > 0, heard_w / disturbance_w, 0.0))
            store(users.beams[:, k], block, scales[k], beams[k])
            for j in range(k + 1):
                shared = inner(channels[k], beams[j]) * scales[k] * scales[j]
                scatter(users.gram[:, j, k], block, shared.conjugate())
                scatter(users.gram[:, k, j], block, shared)


@IN_PLACE.step
def _rate(captured: Lanes, snr: Lanes) -> Lanes:
    """log2(1 + SINR)."""
    return log1p(captured * snr / (1 + (1 - captured) * snr)) * (1 / math.log(2))


@IN_PLACE.kernel
def _form_groups(
    users: _Users,
    picked: NDArray[np.intp],
    grams: Complex,
    snrs: Real,
    members: NDArray[np.bool_],
    rates: Real,
) -> None:
    """members, rates: (F, G, K), who is in each candidate group, and the rates at equal priorities.

    Each user begins a group, which grows by whoever is least in line with those in it. The last is everybody.
    picked, grams, snrs: scratch, for a group's users and what belongs to them.
    """
    subbands, groups, count = members.shape
    for first in range(count):
        for size in range(1, (groups - 1) // count + 1):
            for f in range(subbands):
                picked[f, size - 1] = first if size == 1 else _least_in_line(users, f, picked[f, : size - 1])
            _judge_group(users, picked, size, (size - 1) * count + first, grams, snrs, members, rates)
    for f in range(subbands):
        for k in range(count):
            picked[f, k] = k
    _judge_group(users, picked, count, groups - 1, grams, snrs, members, rates)


@IN_PLACE.step
def _least_in_line(users: _Users, f: int, group: NDArray[np.intp]) -> int:
    partner, least = 0, math.inf
    for k in range(users.snr.shape[1]):
        in_line = len(group) * (users.snr[f, k] == 0) + 0.0
        for member in group:
            in_line += math.inf if member == k else power(users.gram[f, member, k])
        if in_line < least:
            partner, least = k, in_line
    return partner


@IN_PLACE.step
def _judge_group(
    users: _Users,
    picked: NDArray[np.intp],
    size: int,
    group: int,
    grams: Complex,
    snrs: Real,
    members: NDArray[np.bool_],
    rates: Real,
) -> None:
    """The first `size` users who are `picked` in each subband become this group."""
    subbands = len(picked)
    gram, C = complex_matrix(size, size), complex_matrix(size, size)
    priorities, captured = real_vector(size), real_vector(size)
    fill(priorities, 1.0)
    fill(captured, 1.0)
    for f in range(subbands):
        for i in range(size):
            snrs[f, i] = users.snr[f, picked[f, i]]
            for j in range(size):
                grams[f, i, j] = users.gram[f, picked[f, i], picked[f, j]]
    for block in range(blocks(subbands)):
        if size > 1:
            for i in range(size):
                load(gram[i], grams[:, i], block)
            polar(gram, priorities, C, captured)
        for i in range(size):
            scatter(snrs[:, i], block, _rate(captured[i], gather(snrs[:, i], block)))
    for f in range(subbands):
        for i in range(size):
            members[f, group, picked[f, i]], rates[f, group, picked[f, i]] = True, snrs[f, i]


@IN_PLACE.kernel
def _share(
    users: _Users,
    members: NDArray[np.bool_],
    weights: Real,
    numbers: Real,
    R: Complex,
    w: Complex,
    R0: Complex,
) -> None:
    """members: (F, K). Whole subbands are too coarse to even out the rates, and priorities do the rest."""
    subbands, count, antennas = w.shape
    priorities, best, levels = numbers[0], numbers[1], numbers[2]
    C, captured = complex_matrix(count, count), real_vector(count)
    priorities[:] = best[:] = 1.0
    best_least = 0.0
    for _ in range(_BALANCING_STEPS if count > 1 else 0):
        levels[:] = 0.0
        for block in range(blocks(subbands)):
            _directions(users, members, priorities, block, C, captured)
            for k in range(count):
                rate = _rate(captured[k], gather(users.snr[:, k], block))
                levels[k] += total(within(subbands, block) * rate) / weights[k]
        least, most = math.inf, 0.0
        for level in levels:  # but for a user who has no subband
            least, most = min(least, level or math.inf), max(most, level)
        if not best_least < least < math.inf:
            break
        gained, best_least = least > _WORTH_A_STEP * best_least, least
        for k in range(count):
            best[k], priorities[k] = priorities[k], priorities[k] * (least / (levels[k] or least)) ** 0.25
        if most <= _BALANCED * least or not gained:
            break

    beams, stream, left = (
        complex_matrix(count, antennas),
        complex_vector(antennas),
        complex_matrix(antennas, antennas),
    )
    for block in range(blocks(subbands)):
        _directions(users, members, best, block, C, captured)
        for i in range(antennas):
            load(left[i], R[:, i], block)
        for k in range(count):
            load(beams[k], users.beams[:, k], block)
        for k in range(count):
            fill(stream, 0.0)
            for j in range(count):
                add(stream, math.sqrt(1 - _LEFT_OVER) * C[j, k], beams[j])
            store(w[:, k], block, each(1.0), stream)
            add_outer(left, each(-1.0), stream)
        store_hermitian(R0, block, left)


@IN_PLACE.step
def _directions(
    users: _Users, members: NDArray[np.bool_], priorities: Real, block: int, C: Block, captured: Block
) -> None:
    count = len(priorities)
    gram, in_subbands = complex_matrix(count, count), real_vector(count)
    for k in range(count):
        load(gram[k], users.gram[:, k], block)
        in_subbands[k] = priorities[k] * gather(members[:, k], block)
    polar(gram, in_subbands, C, captured)
