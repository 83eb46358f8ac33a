"""Dividing the radar's covariance R among the users, row by row.

With R = L·Lᴴ the radio sends L·z for white noise z, of which user k hears g_kᴴ·z, with g_k = Lᴴ·txᴴ·h_k.
A stream takes over one direction v_k of z, so its beam is w_k = L·v_k. If VᴴV ⪯ I, what is left over,
R0 = L·(I − V·Vᴴ)·Lᴴ, is a covariance, and R0 + W·Wᴴ = R.

All of z that is not its own stream disturbs a user, whether it is artificial noise or another stream. So

    SINR_k = c_k / (1 − c_k + 1/snr_k),    c_k = |g_kᴴ·v_k|² / ‖g_k‖²,

where snr_k sets ‖g_k‖² against noise, distortion and the channel's error. A user who has a row alone gets
v = g/‖g‖ and c = 1. Users who share one get the orthonormal directions that are nearest to theirs: the
polar factor of [d_k·g_k/‖g_k‖], in which a larger priority d_k raises c_k at the others' cost.
"""

import numpy as np
from numpy.typing import NDArray

from ...model import Band, Complex, Real, Service
from .assignment import assign_rows

# The largest group that is tried for a row, besides that of all users.
_LARGEST_GROUP = 4
# A radius bounds the error at its worst, at the row's edge and at the end of a plan's life. The usual error
# is about this share of it.
_USUAL_ERROR = 0.25
# However wide a ball is, the direct path outlasts the reflections. So the error is taken to be at most this
# share of the channel's norm.
_WIDEST_ERROR = 0.3
# The priorities are moved at most this often, and until the rates are this close to each other.
_BALANCING_STEPS = 30
_BALANCED = 1.02
_TINY = 1e-300


class Sharing:
    """The users of a band under one R (F, Nt, Nt), which is positive definite or zero in each row.

    It works with the rates that are to be expected, and leaves their worst cases to the certificate.
    alone: (K,), the rate of each user if it had every row to itself.
    """

    def __init__(self, band: Band, R: Complex, service: Service) -> None:
        dark = ~R.any(axis=(1, 2), keepdims=True)
        self._root = np.linalg.cholesky(R + dark * np.eye(R.shape[2])) * ~dark
        radiated = band.tx @ self._root
        whitened = band.h @ radiated.conj()
        heard_w = _power(whitened)
        self._directions = whitened / np.sqrt(heard_w + _TINY)[..., None]
        self._snr = heard_w / _disturbance_w(band, R, _power(radiated).sum(axis=1), service)
        self._members, self._rates = self._groups()
        self.alone = _rate(1.0, self._snr).mean(axis=0)

    def beams(self, weights: Real) -> tuple[Complex, Complex]:
        """w (F, K, Nt) and R0 (F, Nt, Nt) with the largest least rate_k/weights_k."""
        chosen = assign_rows(self._rates / weights)
        V = self._balanced(self._members[np.arange(len(chosen)), chosen] & (self._snr > 0), weights)
        # R0 is made from a factor, since R − W·Wᴴ may come out indefinite where the streams take all of R.
        shares, axes = np.linalg.eigh(np.eye(V.shape[2]) - V.mT @ V.conj())
        rest = self._root @ (axes * np.sqrt(shares.clip(min=0))[:, None])
        return V @ self._root.mT, rest @ rest.conj().mT

    def _groups(self) -> tuple[NDArray[np.bool_], Real]:
        """(F, G, K) each: who is in each group that may get a row, and the rates with equal priorities.

        Each user begins a group, which grows by whoever is least in line with those in it.
        """
        rows, users, antennas = self._directions.shape
        row = np.arange(rows)[:, None, None]
        in_line = np.abs(self._directions @ self._directions.conj().mT) ** 2
        in_line += (self._snr == 0)[:, None] + np.diag(np.full(users, np.inf))
        growing = np.broadcast_to(np.arange(users)[:, None], (rows, users, 1))
        families = [growing, growing.mT]
        for _ in range(1, min(users - 1, antennas, _LARGEST_GROUP)):
            partners = in_line[row, growing].sum(axis=2).argmin(axis=2)
            growing = np.concatenate([growing, partners[..., None]], axis=2)
            families.append(growing)

        members, rates = [], []
        for groups in families:
            directions = self._directions[row, groups]
            captured = 1.0 if groups.shape[2] == 1 else _captured(directions, _polar(directions))
            members.append(np.zeros((*groups.shape[:2], users), bool))
            rates.append(np.zeros(members[-1].shape))
            np.put_along_axis(members[-1], groups, True, axis=2)
            np.put_along_axis(rates[-1], groups, _rate(captured, self._snr[row, groups]), axis=2)
        return np.concatenate(members, axis=1), np.concatenate(rates, axis=1)

    def _balanced(self, members: NDArray[np.bool_], weights: Real) -> Complex:
        """(F, K, Nt): each v_k. Whole rows are too coarse to even out the rates; priorities do the rest."""
        directions = self._directions * members[..., None]
        served = members.any(axis=0)
        priorities = np.ones(len(weights))
        best_least, best = -1.0, directions
        for _ in range(_BALANCING_STEPS if (members.sum(axis=1) > 1).any() else 0):
            V = _polar(directions * priorities[:, None]) * members[..., None]
            levels = (_rate(_captured(directions, V), self._snr).mean(axis=0) / weights)[served] + _TINY
            if levels.min() <= best_least:
                break
            best_least, best = levels.min(), V
            if levels.max() <= _BALANCED * levels.min():
                break
            priorities[served] *= (levels.min() / levels) ** 0.25
        return best


def _disturbance_w(band: Band, R: Complex, radiated_w: Real, service: Service) -> Real:
    """(F, K): what no beam can null. It is the user's noise, the transmitter's distortion, and what the
    channel's usual error lets through if it points in a random direction.
    """
    antennas_w = R.diagonal(axis1=1, axis2=2).real.mean(axis=0)
    distortion_w = service.tx_evm**2 * np.abs(band.h.conj() @ band.tx) ** 2 @ antennas_w
    squared_error = np.minimum(
        (_USUAL_ERROR * band.h_radius) ** 2, _WIDEST_ERROR**2 * _power(band.h).mean(axis=0)
    )
    return service.user_noise_w + distortion_w + squared_error / len(band.tx) * radiated_w[:, None]


def _polar(vectors: Complex) -> Complex:
    """The orthonormal rows nearest to those of (…, K, Nt); for K > Nt, rows with orthonormal columns."""
    left, _, right = np.linalg.svd(vectors, full_matrices=False)
    return left @ right


def _captured(directions: Complex, V: Complex) -> Real:
    """c_k."""
    return np.minimum(np.abs(np.vecdot(directions, V)) ** 2, 1.0)


def _rate(captured: Real | float, snr: Real) -> Real:
    """log2(1 + SINR)."""
    return np.log1p(captured * snr / (1 + (1 - captured) * snr)) / np.log(2)


def _power(vectors: Complex) -> Real:
    return np.vecdot(vectors, vectors).real
