"""The stack as a chain of matrices, and what one pattern makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Complex, States, frozen
from .geometry import Geometry


@dataclass(frozen=True, eq=False)
class Pattern:
    """One setting of all atoms with its transfer matrices. `Stack` makes these.

    states: (L, M) indices into the stack's table; None for continuous phases.
    coefficients: (L, M) complex responses of the atoms.
    G, B: (M, Nt) and (M, Nr), from the transmit and receive antennas to the outermost layer.
    basis, triangle: G = basis·triangle, with min(M, Nt) orthonormal columns in `basis`.
    """

    states: States | None
    coefficients: Complex
    G: Complex
    B: Complex
    basis: Complex
    triangle: Complex

    @staticmethod
    def of(states: States | None, coefficients: ArrayLike, G: Complex, B: Complex) -> "Pattern":
        parts = (coefficients, G, B, *np.linalg.qr(G))
        return Pattern(states, *(frozen(part, np.complex128) for part in parts))


@dataclass(frozen=True, eq=False)
class Stack:
    """G = Θᴸ·Ωᴸ ⋯ Θ²·Ω²·Θ¹·Ωt, where each Θ is diagonal and picked from a table; B likewise with Ωr.

    feed_tx, feed_rx: Ωt (M, Nt) and Ωr (M, Nr).
    between: Ω² to Ωᴸ, each (M, M). Equal gaps share one array.
    table: (L, M, S), the response of each atom in each state; None for continuous phases. A layer
        with fewer states repeats them, and a stuck atom has one value in all of them.
    codes: (L, S), what a layer's controller is sent for each state; None if that is the index itself.
    model_error_tx, model_error_rx: ρ such that the true G, or B, is (I + E) times ours with ‖E‖₂ ≤ ρ.
    """

    geometry: Geometry
    feed_tx: Complex
    feed_rx: Complex
    between: tuple[Complex, ...]
    table: Complex | None
    codes: States | None = None
    model_error_tx: float = 0.0
    model_error_rx: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """(L, M)."""
        return len(self.between) + 1, len(self.feed_tx)

    def pattern(self, states: ArrayLike) -> Pattern:
        """The pattern with each atom in the given state of its table."""
        if self.table is None:
            raise InputError("a stack with continuous phases has no states")
        index = np.asarray(states)
        count = self.table.shape[2]
        whole = index.shape == self.shape and index.dtype.kind in "iu"
        if not whole or index.min() < 0 or index.max() >= count:
            raise InputError(f"states must be integers from 0 to {count - 1}, of shape {self.shape}")
        coefficients = np.take_along_axis(self.table, index[..., None].astype(np.intp), axis=2)[..., 0]
        return Pattern.of(frozen(index, np.uint16), coefficients, *self.transfer(coefficients))

    def continuous(self, coefficients: Complex) -> Pattern:
        """The pattern with any responses (L, M). It has no states, so it cannot be latched."""
        return Pattern.of(None, coefficients, *self.transfer(coefficients))

    def transfer(self, coefficients: Complex) -> tuple[Complex, Complex]:
        """G and B for the atoms' responses (L, M)."""
        field = coefficients[0][:, None] * np.hstack([self.feed_tx, self.feed_rx])
        for omega, layer in zip(self.between, coefficients[1:], strict=True):
            field = layer[:, None] * (omega @ field)
        tx_antennas = self.feed_tx.shape[1]
        return field[:, :tx_antennas], field[:, tx_antennas:]

    def board_codes(self, states: States) -> States:
        """(L, M): what the controllers are sent for these states."""
        return states if self.codes is None else np.take_along_axis(self.codes, states.astype(np.intp), 1)


def ideal_stack(geometry: Geometry, phase_bits: int | Sequence[int] = 3, model_error: float = 0.0) -> Stack:
    """The paper's stack with the states exp(j2πs/2^bits), bits being one value or one per layer.

    With 0 bits the phases are continuous.
    """
    atoms = geometry.atom_positions()
    feed_tx, feed_rx = (
        geometry.propagation(atoms, geometry.antenna_positions(count), geometry.feed_gap_wl)
        for count in (geometry.tx_antennas, geometry.rx_antennas)
    )
    between = (geometry.propagation(atoms, atoms, geometry.layer_gap_wl),) * (geometry.layers - 1)
    counts = 2 ** np.broadcast_to(np.asarray(phase_bits), geometry.layers)[:, None]
    table = codes = None
    if counts.max() > 1:
        codes = (np.arange(counts.max()) % counts).astype(np.uint16)
        table = np.repeat(np.exp(2j * np.pi * codes / counts)[:, None], len(atoms), axis=1)
    return Stack(geometry, feed_tx, feed_rx, between, table, codes, model_error, model_error)
