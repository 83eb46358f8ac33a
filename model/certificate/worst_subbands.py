"""The certificate's worst cases, subband by subband. `Band` defines the symbols.

Everything is a quadratic form in the channel, whose matrix is a covariance of y = tx·x. A transmitter's
distortion has the covariance diag(`distortion_w`) in x. The tests hold all this to a plain numpy form.
"""

import math

import numpy as np

from ...kernels.arrays import Complex, Real
from ...kernels.hermitian import decompose, power, scaled
from ..band import BandArrays
from ..service import Levels
from .compiled import ALLOCATING
from .detection import dep_bound, divergence, ratio_for
from .worst_case import along_axes, ball_minimum, ratio_minimum

# Room for the rounding of a sum or of S·Sᴴ. Rates and DEPs get none.
ROUNDING = 1e-12
SOUND, NOT_FINITE, NO_COVARIANCE = range(3)


@ALLOCATING.kernel
def worst_cases(
    band: BandArrays, w: Complex, R0: Complex, u: Complex, levels: Levels, promises_only: bool
) -> tuple[int, Real, Real, Real, Real, Real]:
    """Whether the beams are `SOUND`. If so: each antenna's power, and each party's rate, excess ratio,
    DEP bound and sensing SINR, as `Certificate` describes them.

    With `promises_only` the beams are known to be sound, and there are no sensing SINRs.
    """
    subbands, streams, antennas = w.shape
    streams_w, antennas_w = _zeros(antennas), _zeros(antennas)
    for f in range(subbands):
        for n in range(antennas):
            antennas_w[n] += R0[f, n, n].real / subbands
            for k in range(streams):
                streams_w[n] += power(w[f, k, n]) / subbands
    of_streams_w, distortion_w = _zeros(antennas), _zeros(antennas)
    for n in range(antennas):
        antennas_w[n] += streams_w[n]
        of_streams_w[n] = levels.tx_evm**2 * streams_w[n]
        distortion_w[n] = levels.tx_evm**2 * antennas_w[n]

    none = _zeros(np.intp(0))
    fault = SOUND if promises_only else _fault_of(antennas_w, R0, u)
    if fault != SOUND:
        return fault, none, none, none, none, none
    rate = _user_rates(band.tx, band.h, band.h_radius, w, R0, distortion_w, levels.user_noise_w)
    excess = _excess_ratios(band.tx, band.a, band.a_radius, w, R0, of_streams_w, levels.warden_noise_w)
    dep = _zeros(len(excess))
    for q in range(len(excess)):
        dep[q] = dep_bound(excess[q], levels.warden_samples)
    sensing = none if promises_only else _sensing_sinrs(band, w, R0, u, distortion_w, levels.echo_noise_w)
    return fault, antennas_w, rate, excess, dep, sensing


@ALLOCATING.step
def _fault_of(antennas_w: Real, R0: Complex, u: Complex) -> int:
    n = len(antennas_w)
    matrix, axes = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    eigenvalues, couplings = np.empty(n), np.empty(n)
    for f in range(len(R0)):
        size = trace = skew = 0.0
        for i in range(n):
            trace += R0[f, i, i].real
            size += abs(antennas_w[i])
            for j in range(n):
                matrix[i, j] = R0[f, i, j]
                size += power(R0[f, i, j])
                skew = max(skew, power(R0[f, i, j] - R0[f, j, i].conjugate()))
        for q in range(u.shape[1]):
            for i in range(u.shape[2]):
                size += power(u[f, q, i])
        if not size < math.inf:
            return NOT_FINITE
        decompose(matrix, eigenvalues, axes, couplings)
        for i in range(n):
            if not (eigenvalues[i] >= -ROUNDING * trace and math.sqrt(skew) <= ROUNDING * trace):
                return NO_COVARIANCE
    return SOUND


@ALLOCATING.step
def _zeros(count: int | np.intp) -> Real:
    """np.zeros takes numba half a second to compile."""
    zeros = np.empty(count)
    for i in range(count):
        zeros[i] = 0
    return zeros


@ALLOCATING.step
def _covariance(tx: Complex, R0: Complex, share: float, distortion_w: Real) -> Complex:
    """tx·(share·R0 + diag(distortion_w))·txᴴ."""
    n, antennas = tx.shape
    covariance = np.empty((n, n), np.complex128)
    for i in range(n):
        for j in range(n):
            covariance[i, j] = 0
        for b in range(antennas):
            half = scaled(distortion_w[b], tx[i, b])
            for a in range(antennas if share else 0):
                half += scaled(share, tx[i, a] * R0[a, b])
            for j in range(n):
                covariance[i, j] += half * tx[j, b].conjugate()
    return covariance


@ALLOCATING.step
def _add_stream(tx: Complex, w: Complex, covariance: Complex) -> None:
    """covariance += y·yᴴ with y = tx·w."""
    y = np.empty(len(tx), np.complex128)
    for i in range(len(tx)):
        y[i] = 0
        for a in range(len(w)):
            y[i] += tx[i, a] * w[a]
    for i in range(len(y)):
        for j in range(len(y)):
            covariance[i, j] += y[i] * y[j].conjugate()


@ALLOCATING.step
def _copy(source: Complex, factor: float, target: Complex) -> bool:
    """target = factor·source. Returns whether that is anything but zero."""
    anything = False
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = scaled(factor, source[i, j])
            anything |= target[i, j] != 0
    return anything


@ALLOCATING.step
def _user_rates(
    tx: Complex, h: Complex, radii: Real, w: Complex, R0: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(K,): the mean over the subbands of log2(1 + SINR), for the least SINR in each ball.

    SINR = hᴴ·own·h / (hᴴ·(other streams + artificial noise + distortion)·h + σ²).
    """
    subbands, users, n = h.shape
    rates = _zeros(users)
    own, disturbance = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    for f in range(subbands):
        artificial_noise = _covariance(tx, R0[f], 1.0, distortion_w)
        for k in range(users):
            # A sum over the others, since the total less the own stream would lose what a deep null leaves.
            _copy(artificial_noise, 0.0, own)
            _copy(artificial_noise, 1.0, disturbance)
            for stream in range(users):
                _add_stream(tx, w[f, stream], own if stream == k else disturbance)
            served = _copy(own, 1.0, own)
            least = ratio_minimum(own, disturbance, noise_w, h[f, k], radii[f, k]) if served else 0.0
            rates[k] += 0.0 if least < 0 else math.log1p(least) / (math.log(2) * subbands)
    return rates


@ALLOCATING.step
def _excess_ratios(
    tx: Complex, a: Complex, radii: Real, w: Complex, R0: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(Q,): the one ratio x that tells a warden as much as all subbands' do: ν(x) is the mean of their ν.

    A subband's is the largest aᴴ·(streams + their distortion)·a / (aᴴ·R0·a + σ²) in its ball.
    The artificial noise's own distortion hides nothing, since it may be less than its limit.
    """
    subbands, wardens = radii.shape
    ratios, told, none_w = _zeros(wardens), _zeros(wardens), _zeros(len(distortion_w))
    for f in range(subbands):
        artificial_noise = _covariance(tx, R0[f], 1.0, none_w)
        revealing = _covariance(tx, R0[f], 0.0, distortion_w)
        for stream in range(w.shape[1]):
            _add_stream(tx, w[f, stream], revealing)
        sending = _copy(revealing, -1.0, revealing)  # the largest ratio is the least of its negative
        for q in range(wardens if sending else 0):
            ratios[q] = abs(ratio_minimum(revealing, artificial_noise, noise_w, a[f, q], radii[f, q]))
            told[q] += divergence(ratios[q]) / subbands
    for q in range(wardens if subbands > 1 else 0):
        ratios[q] = ratio_for(told[q])
    return ratios


@ALLOCATING.step
def _sensing_sinrs(
    band: BandArrays, w: Complex, R0: Complex, u: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(Q,): the mean over the subbands of each target's least sensing SINR.

    Each target has a ball of its own, so the weakest echo meets the strongest of all others.
    The echo of the distortion disturbs, whichever target returns it.
    """
    tx, rx, left, right = band.tx, band.rx, band.left, band.right
    subbands, targets, terms, n = right.shape
    sinrs = _zeros(targets)
    v, parts, point = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    b, none_w = np.empty(len(rx), np.complex128), _zeros(len(distortion_w))
    axes, distortion_axes = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    gains, losses, distortion_losses = np.empty(n), np.empty(n), np.empty(n)

    # The greatest power in a ball is the least of the negative form, whose eigenvalues are the `losses`.
    distorted = _covariance(tx, R0[0], 0.0, distortion_w)
    distorts = _copy(distorted, -1.0, distorted)
    decompose(distorted, distortion_losses, distortion_axes, gains)
    for f in range(subbands):
        sent = _covariance(tx, R0[f], 1.0, none_w)
        for stream in range(w.shape[1]):
            _add_stream(tx, w[f, stream], sent)
        decompose(sent, gains, axes, losses)
        for i in range(n):
            losses[i] = -gains[i]

        for q in range(targets):
            echo = disturbance = beam_power = 0.0
            for i in range(u.shape[2]):
                disturbance += noise_w * power(u[f, q, i])
            for m in range(len(b)):
                b[m] = 0
                for i in range(u.shape[2]):
                    b[m] += rx[m, i] * u[f, q, i]
                beam_power += power(b[m])

            for j in range(targets):
                # Through beam q, target j is read as vᴴ·y, with an error of at most radius_j·‖b‖ in v.
                for i in range(n):
                    v[i] = 0
                for s in range(terms):
                    heard = 0j
                    for m in range(len(b)):
                        heard += (b[m] if band.reciprocal else b[m].conjugate()) * left[f, j, s, m]
                    for i in range(n):
                        v[i] += heard.conjugate() * right[f, j, s, i]
                radius, strength = band.echo_radius[f, j] * math.sqrt(beam_power), power(band.alpha[j])
                along_axes(axes, v, parts)
                if j == q:
                    echo = strength * ball_minimum(gains, parts, radius, point)
                else:
                    disturbance -= strength * ball_minimum(losses, parts, radius, point)
                if distorts:
                    along_axes(distortion_axes, v, parts)
                    disturbance -= strength * ball_minimum(distortion_losses, parts, radius, point)
            sinrs[q] += echo / (disturbance * subbands) if echo > 0 else 0.0
    return sinrs
