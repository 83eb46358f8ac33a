"""A first guess from a few patterns: the nominal model, the chains' phases and each party's direction."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model import Complex, Geometry, Real, Stack, ideal_stack
from .chains import unit

# Directions are tried at this many to a beamwidth, so the nearest loses at most 0.4 dB on each axis.
_OVERSAMPLING = 3
# Power iterations for a leading eigenvector. Only a direction that fits matters, and there it converges fast.
_POWER_STEPS = 6
# Alternations between the chains' phases and the directions, from each start. The fit refines the result.
_ALTERNATIONS = 3
# Each sign convention with each propagation formula.
NOMINAL_MODELS = tuple(product(("physical", "paper"), ("passive", "paper")))


class Guess(NamedTuple):
    """chains: (Nt + Nr,), a phase for each. steering: (P, M), the plane wave that explains each party best.

    score: the mean share of the measured power that they explain.
    """

    stack: Stack
    chains: Complex
    steering: Complex
    score: float


def nominal_models(stack: Stack) -> list[Stack]:
    """The stack as designed, under each sign convention and formula, since a config may have them wrong."""
    models = []
    for convention, propagation in NOMINAL_MODELS:
        drawn = ideal_stack(replace(stack.geometry, convention=convention, propagation_model=propagation), 0)
        models.append(replace(drawn, table=stack.table, codes=stack.codes))
    return models


def first_guess(stack: Stack, states: np.ndarray, rows: Complex, weights: Real) -> Guess:
    """From observations `rows` (N, R, P, Nt + Nr) under `states` (N, L, M), with `weights` (N, P).

    Under the right plane wave, z = measured ⊙ conj(predicted) is the chains' phases times a number, in every
    pattern and subband. So the strongest axis of Σ z·zᴴ gives each direction its best phases, and the phases
    that serve all parties best are kept.
    """
    tx_antennas, waves = stack.feed_tx.shape[1], plane_waves(stack.geometry)
    predicted = waves @ stack.transfers(states)
    moments = _moments(predicted[..., :tx_antennas], rows[..., :tx_antennas], weights)
    tx_chains, best, score = _common_phases(moments)

    chosen = predicted[:, best, tx_antennas:]
    back = _moments(chosen, rows[..., tx_antennas:], weights)
    own = back[np.arange(len(best)), np.arange(len(best))].sum(axis=0)
    rx_chains = _phases(_strongest_axis(own))
    return Guess(stack, np.concatenate([tx_chains, rx_chains]), waves[best], score)


def best_plane_waves(stack: Stack, states: np.ndarray, rows: Complex, weights: Real) -> Complex:
    """(P, M): as in `first_guess`, for a stack whose chains are known."""
    waves, tx_antennas = plane_waves(stack.geometry), stack.feed_tx.shape[1]
    predicted = waves @ stack.transfers(states)
    explained = np.zeros((rows.shape[2], len(waves)))
    for side in (np.s_[:tx_antennas], np.s_[tx_antennas:]):
        explained += _moments(predicted[..., side], rows[..., side], weights).sum(axis=(2, 3)).real
    return waves[explained.argmax(axis=1)]


def plane_waves(geometry: Geometry) -> Complex:
    """(D, M): the channels of far receivers on a grid of all directions that the atoms can tell apart."""
    cosines = []
    for count, spacing in zip(geometry.atoms, geometry.atom_spacing_wl, strict=True):
        steps = round(2 * _OVERSAMPLING * count * min(spacing, 0.5)) if count > 1 else 1
        cosines.append(min(1, 0.5 / spacing) * (2 * np.arange(steps) + 1 - steps) / steps)
    ux, uz = (grid.ravel() for grid in np.meshgrid(*cosines))
    real = ux**2 + uz**2 <= 1
    return geometry.steering(ux[real], uz[real])


def _moments(predicted: Complex, measured: Complex, weights: Real) -> Complex:
    """(P, D, A, A): the weighted mean of z·zᴴ, for predictions (N, D, A) and rows (N, R, P, A) of norm 1."""
    seen, expected = unit(measured), unit(predicted).conj()
    shares = weights / (weights.sum(axis=0) + 1e-300) / measured.shape[1]
    of_seen = np.einsum("np,nrpa,nrpb->abpn", shares, seen, seen.conj())
    of_expected = np.einsum("nda,ndb->abnd", expected, expected.conj())
    return (of_seen @ of_expected).transpose(2, 3, 0, 1)


def _common_phases(moments: Complex) -> tuple[Complex, np.ndarray, float]:
    """The phases d, and each party's direction, with the largest sum of dᴴ·moment·d."""
    parties, everyone = len(moments), np.arange(len(moments))

    def explained(phases: Complex) -> Real:
        return np.vecdot(phases, np.einsum("pdab,...b->pda", moments, phases)).real

    own = _phases(_strongest_axis(moments))
    alone = np.einsum("pda,pdab,pdb->pd", own.conj(), moments, own).real.argmax(axis=1)
    found = []
    for phases in (np.ones(moments.shape[-1], np.complex128), *own[everyone, alone]):
        for _ in range(_ALTERNATIONS):
            best = explained(phases).argmax(axis=1)
            phases = _phases(_strongest_axis(moments[everyone, best].sum(axis=0)))
        shares = explained(phases)
        found.append((phases, shares.argmax(axis=1), float(shares.max(axis=1).sum()) / parties))
    return max(found, key=lambda each: each[2])


def _strongest_axis(matrices: Complex) -> Complex:
    axis = matrices[..., matrices.shape[-1] // 2]
    for _ in range(_POWER_STEPS):
        axis = unit((matrices @ axis[..., None])[..., 0])
    return axis


def _phases(values: Complex) -> Complex:
    return np.exp(1j * np.angle(values))
