"""The certificate's worst cases, row by row. `Band` defines the symbols.

Everything is a quadratic form in the channel, whose matrix is a covariance of y = tx·x. A transmitter's
distortion has the covariance diag(`distortion_w`) in x. The tests hold all this to a plain numpy form.
"""

import math

import numpy as np

from .arrays import Complex, Real
from .band import BandArrays
from .compiled import ALLOCATING
from .hermitian import decompose, power, scaled
from .worst_case import along_axes, ball_minimum, ratio_minimum

# Room for the rounding of a sum or of S·Sᴴ. Rates and DEPs get none.
ROUNDING = 1e-12
SOUND, NOT_FINITE, NO_COVARIANCE = range(3)


@ALLOCATING.kernel
def inspect_beams(w: Complex, R0: Complex, u: Complex, streams_w: Real, mask_w: Real) -> int:
    """Say whether the beams are sound, and add up each antenna's mean power in the streams and the mask."""
    rows, n = len(R0), len(mask_w)
    matrix, axes = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    eigenvalues, couplings = np.empty(n), np.empty(n)
    for f in range(rows):
        size = trace = skew = 0.0
        for i in range(n):
            trace += R0[f, i, i].real
            mask_w[i] += R0[f, i, i].real / rows
            for k in range(w.shape[1]):
                streams_w[i] += power(w[f, k, i]) / rows
            for j in range(n):
                matrix[i, j] = R0[f, i, j]
                size += power(R0[f, i, j])
                skew = max(skew, power(R0[f, i, j] - R0[f, j, i].conjugate()))
            size += streams_w[i]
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
def _zeros(count: int) -> Real:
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


@ALLOCATING.kernel
def user_rates(
    tx: Complex, h: Complex, radii: Real, w: Complex, R0: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(K,): the mean over the rows of log2(1 + SINR), for the least SINR in each ball.

    SINR = hᴴ·own·h / (hᴴ·(other streams + mask + distortion)·h + σ²).
    """
    rows, users, n = h.shape
    rates = _zeros(users)
    own, disturbance = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    for f in range(rows):
        mask = _covariance(tx, R0[f], 1.0, distortion_w)
        for k in range(users):
            # A sum over the others, since the total less the own stream would lose what a deep null leaves.
            _copy(mask, 0.0, own)
            _copy(mask, 1.0, disturbance)
            for stream in range(users):
                _add_stream(tx, w[f, stream], own if stream == k else disturbance)
            served = _copy(own, 1.0, own)
            least = ratio_minimum(own, disturbance, noise_w, h[f, k], radii[f, k]) if served else 0.0
            rates[k] += 0.0 if least < 0 else math.log1p(least) / (math.log(2) * rows)
    return rates


@ALLOCATING.kernel
def excess_ratios(
    tx: Complex, a: Complex, radii: Real, w: Complex, R0: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(F, Q): the largest aᴴ·(streams + their distortion)·a / (aᴴ·mask·a + σ²) in each ball.

    The mask's own distortion hides nothing, since it may be less than its limit.
    """
    rows, wardens = radii.shape
    ratios, none_w = np.empty((rows, wardens)), _zeros(len(distortion_w))
    for f in range(rows):
        mask = _covariance(tx, R0[f], 1.0, none_w)
        revealing = _covariance(tx, R0[f], 0.0, distortion_w)
        for stream in range(w.shape[1]):
            _add_stream(tx, w[f, stream], revealing)
        sending = _copy(revealing, -1.0, revealing)  # the largest ratio is the least of its negative
        for q in range(wardens):
            ratios[f, q] = (
                abs(ratio_minimum(revealing, mask, noise_w, a[f, q], radii[f, q])) if sending else 0
            )
    return ratios


@ALLOCATING.kernel
def sensing_sinrs(
    band: BandArrays, w: Complex, R0: Complex, u: Complex, distortion_w: Real, noise_w: float
) -> Real:
    """(F, Q). Each target has a ball of its own, so the weakest echo meets the strongest of all others.

    The echo of the distortion disturbs, whichever target returns it.
    """
    tx, rx, left, right = band.tx, band.rx, band.left, band.right
    rows, targets, terms, n = right.shape
    sinrs = np.empty((rows, targets))
    v, parts, point = np.empty(n, np.complex128), np.empty(n, np.complex128), np.empty(n, np.complex128)
    b, none_w = np.empty(len(rx), np.complex128), _zeros(len(distortion_w))
    axes, distortion_axes = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    gains, losses, distortion_losses = np.empty(n), np.empty(n), np.empty(n)

    # The greatest power in a ball is the least of the negative form, whose eigenvalues are the `losses`.
    distorted = _covariance(tx, R0[0], 0.0, distortion_w)
    distorts = _copy(distorted, -1.0, distorted)
    decompose(distorted, distortion_losses, distortion_axes, gains)
    for f in range(rows):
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
            sinrs[f, q] = echo / disturbance if echo > 0 else 0.0
    return sinrs
