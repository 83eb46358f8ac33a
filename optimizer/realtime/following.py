"""What changing one atom costs if every beam follows, in closed form.

Around a solved point, a column v costs price·‖v‖² + Σ stiffness·|e·v − goal|² over its probes' channels e.
With the channels as the rows of E, its least cost is price·goalᴴ·(E·Eᴴ + price/stiffness)⁻¹·goal. One atom
changes E by δ·β·φᵀ, where φ reaches it from the antennas and β leads from it to the probes. So by
Woodbury's identity the change of cost is a ratio of two quadratics in δ.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Real
from ...model.hermitian import power, scaled
from .bounds import TINY, Readings
from .compiled import step
from .products import inner, invert

# The model is stiffer than the Lagrangian, because it must hold over many moves and not only nearby.
_HOLD_SIGNALS, _HOLD_NULLS = 6.0, 1.5
# With a column's inverse H and its dual λ: a = βᴴHβ, b = βᴴHψ, d = ψᴴHψ − ‖φ‖², s = βᴴλ and t = ψᴴλ.
# `linear` and `square` are the coefficients of δ above the line of the change of cost.
_TERMS = np.dtype(
    [(name, np.float64) for name in ("a", "d", "square")]
    + [(name, np.complex128) for name in ("b", "s", "t", "linear")]
)


class Followers(NamedTuple):
    """The transmitted columns, or the receive beams, with the N probes and the antennas that concern them.

    channels: (N, antennas), E. overlap: (N,), ψ = E·conj(φ) for the atom at hand.
    inverses: (columns, N, N). duals: (columns, N), each inverse times its goal. prices: (columns,).
    solved: (columns, 2, N), each inverse times β and times ψ. terms: (columns,).
    """

    first_column: int
    first_probe: int
    first_antenna: int
    channels: Complex
    overlap: Complex
    inverses: Complex
    duals: Complex
    prices: Real
    solved: Complex
    terms: NDArray[Any]


def make_followers(columns: range, probes: range, antennas: range) -> Followers:
    count, size = len(columns), len(probes)
    return Followers(
        columns.start,
        probes.start,
        antennas.start,
        np.zeros((size, len(antennas)), np.complex128),
        np.zeros(size, np.complex128),
        np.zeros((count, size, size), np.complex128),
        np.zeros((count, size), np.complex128),
        np.zeros(count),
        np.zeros((count, 2, size), np.complex128),
        np.zeros(count, _TERMS),
    )


@step
def fit(side: Followers, readings: Readings, channels: Complex) -> None:
    """Match the model to the slopes at a solved point, where the probes have these channels."""
    E, goal, inverses = side.channels, side.overlap, side.inverses
    size, antennas = E.shape
    gain = TINY
    for i in range(size):
        for n in range(antennas):
            E[i, n] = channels[side.first_probe + i, side.first_antenna + n]
            gain += power(E[i, n]) / size
    for c in range(len(inverses)):
        column = side.first_column + c
        norm = column if side.first_antenna else 0
        # What the errors cost a column grows with its power too, so it counts towards the price.
        price = max(readings.d_norms[norm], 1e-3 / readings.norms[norm])
        price += max(readings.dP[column, column].real, 0.0) * gain / 2
        side.prices[c] = price
        for i in range(size):
            probe = side.first_probe + i
            z, slope = readings.Z[probe, column], readings.dZ[probe, column]
            held = -_HOLD_SIGNALS * inner(z, slope) / (power(z) + TINY)
            stiffness = max(max(_HOLD_NULLS * readings.stiffness[probe, column], held), 1e-6 * price / gain)
            goal[i] = z - scaled(0.5 / stiffness, slope)
            for j in range(size):
                entry = 0j
                for n in range(antennas):
                    entry += E[i, n] * E[j, n].conjugate()
                inverses[c, i, j] = entry
            inverses[c, i, i] += price / stiffness + 1e-9 * gain
        invert(inverses[c], size)
        for i in range(size):
            entry = 0j
            for j in range(size):
                entry += inverses[c, i, j] * goal[j]
            side.duals[c, i] = entry


@step
def examine(side: Followers, beta: Complex, phi: Complex) -> None:
    """Prepare `solved` and `terms` for one atom."""
    E, psi, inverses, duals, solved = side.channels, side.overlap, side.inverses, side.duals, side.solved
    beta, phi, lit = beta[side.first_probe :], phi[side.first_antenna :], 0.0
    for n in range(E.shape[1]):
        lit += power(phi[n])
    for i in range(len(E)):
        total = 0j
        for n in range(E.shape[1]):
            total += E[i, n] * phi[n].conjugate()
        psi[i] = total
    for c in range(len(inverses)):
        a, b, d, s, t = 0.0, 0j, -lit, 0j, 0j
        for i in range(len(E)):
            by_beta, by_psi = 0j, 0j
            for j in range(len(E)):
                by_beta += inverses[c, i, j] * beta[j]
                by_psi += inverses[c, i, j] * psi[j]
            a, b, d = a + inner(beta[i], by_beta), b + beta[i].conjugate() * by_psi, d + inner(psi[i], by_psi)
            s, t = s + beta[i].conjugate() * duals[c, i], t + psi[i].conjugate() * duals[c, i]
            solved[c, 0, i], solved[c, 1, i] = by_beta, by_psi
        terms, price = side.terms[c], side.prices[c]
        terms.a, terms.b, terms.d, terms.s, terms.t = a, b, d, s, t
        terms.linear = scaled(-2 * price, s * t.conjugate())
        terms.square = price * (d * power(s) + a * power(t) - 2 * inner(s, b * t))


@step
def change_of_cost(side: Followers, delta: complex) -> float:
    """What adding δ to the examined atom's response adds to the Lagrangian."""
    total, size = 0.0, power(delta)
    for terms in side.terms:
        determinant = power(1 + delta.conjugate() * terms.b) - size * terms.a * terms.d
        total += (size * terms.square + inner(delta, terms.linear)) / determinant
    return total


@step
def follow(side: Followers, delta: complex, beta: Complex, phi: Complex) -> None:
    """Add δ to the examined atom's response."""
    E, inverses, solved = side.channels, side.inverses, side.solved
    for i in range(len(E)):
        moved = delta * beta[side.first_probe + i]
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
