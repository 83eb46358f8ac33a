"""What changing one atom costs if every beam follows, in closed form.

Near a solved point, the Lagrangian of one column v is modelled as

    ν·‖v‖² + Σ_i w_i·|(E·v)_i − y_i|²

with E the effective channels, w the curvature on each, y the amplitudes aimed at and ν the price of power.
Its least value over v is

    ν·yᴴ·K·y,      K = (E·Eᴴ + diag(ν/w))⁻¹

Adding δ to one atom's response adds δ·β·φᵀ to E, where φ reaches the atom from the antennas and β leads from
it onward to the channels. With ψ = E·conj(φ), that is a change of rank two in E·Eᴴ. By Woodbury's identity

    Δcost = ν·(|δ|²·(d·|s|² + a·|t|² − 2·Re(s̄·b·t)) − 2·Re(δ̄·s·t̄)) / (|1 + δ̄·b|² − |δ|²·a·d)

where a = βᴴKβ, b = βᴴKψ, d = ψᴴKψ − ‖φ‖², s = βᴴKy and t = ψᴴKy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.hermitian import power, scaled
from ....kernels.products import inner, invert
from ....model import Complex, Real
from ..compiled import step
from ..descent.evaluation import TINY, Evaluation

# The model's curvature w is this many times the Lagrangian's, since it must hold over many moves.
_STIFFNESS = 1.5
# The least ν·‖v‖², so that power is never free.
_LEAST_PRICE = 1e-3
# ν/w stays between these multiples of the channels' mean power, so that K is well conditioned.
_LEAST_LOADING = 1e-9
_MOST_LOADING = 1e6
# A column's a, b, d, s and t. `linear` and `square` are the coefficients of δ̄ and |δ|² above the line.
_TERMS = np.dtype(
    [(name, np.float64) for name in ("a", "d", "square")]
    + [(name, np.complex128) for name in ("b", "s", "t", "linear")]
)


class MoveCost(NamedTuple):
    """The model of the transmitted columns, or of the receive beams, on the N channels that concern them.

    channels: (N, antennas), E. overlap: (N,), ψ for the atom at hand.
    inverses: (columns, N, N), K. duals: (columns, N), K·y. prices: (columns,), ν.
    solved: (columns, 2, N), K·β and K·ψ. terms: (columns,) of `_TERMS`.
    """

    first_column: int
    first_channel: int
    first_antenna: int
    channels: Complex
    overlap: Complex
    inverses: Complex
    duals: Complex
    prices: Real
    solved: Complex
    terms: NDArray[Any]


def make_move_cost(columns: range, channels: range, antennas: range) -> MoveCost:
    count, size = len(columns), len(channels)
    return MoveCost(
        first_column=columns.start,
        first_channel=channels.start,
        first_antenna=antennas.start,
        channels=np.zeros((size, len(antennas)), np.complex128),
        overlap=np.zeros(size, np.complex128),
        inverses=np.zeros((count, size, size), np.complex128),
        duals=np.zeros((count, size), np.complex128),
        prices=np.zeros(count),
        solved=np.zeros((count, 2, size), np.complex128),
        terms=np.zeros(count, _TERMS),
    )


@step
def fit(side: MoveCost, evaluation: Evaluation, channels: Complex) -> None:
    """Match the model to the gradient at a solved point, which has these effective channels."""
    E = side.channels
    K = side.inverses
    y = side.overlap  # as room to work in
    size, antennas = E.shape
    gain = TINY
    for i in range(size):
        for n in range(antennas):
            E[i, n] = channels[side.first_channel + i, side.first_antenna + n]
            gain += power(E[i, n]) / size

    for c in range(len(K)):
        # ν. What the errors cost a column grows with its power too, so it counts towards the price.
        column = side.first_column + c
        entry_of_powers = column if side.first_antenna else 0
        price = max(evaluation.d_powers[entry_of_powers], _LEAST_PRICE / evaluation.powers[entry_of_powers])
        price += max(evaluation.dP[column, column].real, 0.0) * gain / 2
        side.prices[c] = price

        # w, and y = z − dZ/2w, so that the model has the Lagrangian's gradient. Then K.
        for i in range(size):
            row = side.first_channel + i
            z = evaluation.Z[row, column]
            gradient = evaluation.dZ[row, column]
            for_signal = -inner(z, gradient) / (power(z) + TINY)
            for_null = evaluation.curvature[row, column]
            w = max(_STIFFNESS * max(for_null, for_signal), price / (_MOST_LOADING * gain))
            y[i] = z - scaled(0.5 / w, gradient)
            for j in range(size):
                entry = 0j
                for n in range(antennas):
                    entry += E[i, n] * E[j, n].conjugate()
                K[c, i, j] = entry
            K[c, i, i] += price / w + _LEAST_LOADING * gain
        invert(K[c], size)

        for i in range(size):
            entry = 0j
            for j in range(size):
                entry += K[c, i, j] * y[j]
            side.duals[c, i] = entry


@step
def examine(side: MoveCost, beta: Complex, phi: Complex) -> None:
    """Prepare `solved` and `terms` for one atom."""
    E = side.channels
    K = side.inverses
    duals = side.duals
    solved = side.solved
    beta = beta[side.first_channel :]
    phi = phi[side.first_antenna :]

    # ‖φ‖² and ψ.
    phi_power = 0.0
    for n in range(E.shape[1]):
        phi_power += power(phi[n])
    psi = side.overlap
    for i in range(len(E)):
        total = 0j
        for n in range(E.shape[1]):
            total += E[i, n] * phi[n].conjugate()
        psi[i] = total

    for c in range(len(K)):
        a = 0.0
        d = -phi_power
        b = s = t = 0j
        for i in range(len(E)):
            K_beta = K_psi = 0j
            for j in range(len(E)):
                K_beta += K[c, i, j] * beta[j]
                K_psi += K[c, i, j] * psi[j]
            solved[c, 0, i] = K_beta
            solved[c, 1, i] = K_psi
            a += inner(beta[i], K_beta)
            b += beta[i].conjugate() * K_psi
            d += inner(psi[i], K_psi)
            s += beta[i].conjugate() * duals[c, i]
            t += psi[i].conjugate() * duals[c, i]
        terms = side.terms[c]
        terms.a, terms.b, terms.d, terms.s, terms.t = a, b, d, s, t
        terms.linear = scaled(-2 * side.prices[c], s * t.conjugate())
        terms.square = side.prices[c] * (d * power(s) + a * power(t) - 2 * inner(s, b * t))


@step
def change_of_cost(side: MoveCost, delta: complex) -> float:
    """Δcost of the examined atom, added up over the columns."""
    total, size = 0.0, power(delta)
    for terms in side.terms:
        determinant = power(1 + delta.conjugate() * terms.b) - size * terms.a * terms.d
        total += (size * terms.square + inner(delta, terms.linear)) / determinant
    return total


@step
def follow(side: MoveCost, delta: complex, beta: Complex, phi: Complex) -> None:
    """Add δ to the examined atom's response: update E, and K and K·y by Woodbury's identity."""
    E, inverses, solved = side.channels, side.inverses, side.solved
    for i in range(len(E)):
        moved = delta * beta[side.first_channel + i]
        for n in range(E.shape[1]):
            E[i, n] += moved * phi[side.first_antenna + n]
    for c in range(len(inverses)):
        terms = side.terms[c]
        a, corner = power(delta) * terms.a, 1 + delta.conjugate() * terms.b
        scale = 1 / (a * terms.d - power(corner))
        for i in range(len(E)):
            by_beta, by_psi = delta * solved[c, 0, i], solved[c, 1, i]
            first = scaled(
                scale, (scaled(terms.d, by_beta) - corner.conjugate() * by_psi) * delta.conjugate()
            )
            second = scaled(scale, scaled(a, by_psi) - corner * by_beta)
            side.duals[c, i] -= first * terms.s + second * terms.t
            for j in range(len(E)):
                inverses[c, i, j] -= (
                    first * solved[c, 0, j].conjugate() + second * solved[c, 1, j].conjugate()
                )
