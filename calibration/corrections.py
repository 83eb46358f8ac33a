"""How a real stack departs from its drawing: the parameters that the over-the-air fit finds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..model import Complex, Geometry, Real, Stack


def hop_names(geometry: Geometry) -> list[str]:
    """The hops of a wave: from either array to layer 1, and from each layer to the next."""
    return ["feed_tx", "feed_rx", *(f"to_layer_{layer}" for layer in range(2, geometry.layers + 1))]


def hop_ends(geometry: Geometry, hop: int) -> tuple[Real, float]:
    """Where a hop's wave starts, and its gap on the drawing."""
    if hop >= 2:
        return geometry.atom_positions(), geometry.layer_gap_wl
    antennas = geometry.rx_antennas if hop else geometry.tx_antennas
    return geometry.antenna_positions(antennas), geometry.feed_gap_wl


@dataclass(frozen=True, eq=False)
class Corrections:
    """gains: (L, M), the factor on an atom's table; for a `stuck` atom, its one response.
    shifts_wl: (L + 1, 3), the change of each hop's gap and of the x and z of its far side.
    antenna_shifts_wl: (Nt + Nr, 3), what each antenna adds to the shift of its array's hop.
    chains: (Nt + Nr, Nt + Nr), from each chain (column) to each antenna (row), the transmit side first.
        The diagonal holds the chains' complex gains, and the rest any crosstalk within a side.
    mirrored: the states' phases turn the other way than in the table.
    """

    gains: Complex
    stuck: NDArray[np.bool_]
    shifts_wl: Real
    antenna_shifts_wl: Real
    chains: Complex
    mirrored: bool = False

    @staticmethod
    def none(geometry: Geometry, mirrored: bool = False) -> "Corrections":
        shape, antennas = (geometry.layers, geometry.atom_count), geometry.tx_antennas + geometry.rx_antennas
        return Corrections(
            gains=np.ones(shape, np.complex128),
            stuck=np.zeros(shape, np.bool_),
            shifts_wl=np.zeros((geometry.layers + 1, 3)),
            antenna_shifts_wl=np.zeros((antennas, 3)),
            chains=np.eye(antennas, dtype=np.complex128),
            mirrored=mirrored,
        )

    def unit_table(self, table: Complex) -> Complex:
        """(L, M, S): what `gains` multiplies."""
        return np.where(self.stuck[..., None], 1, table.conj() if self.mirrored else table)

    def hop_matrix(self, geometry: Geometry, hop: int, nudge_wl: Real | float = 0.0) -> Complex:
        """A hop's propagation by the formula, with `nudge_wl` added to its shift."""
        atoms, shift = geometry.atom_positions(), self.shifts_wl[hop] + nudge_wl
        sources, gap_wl = hop_ends(geometry, hop)
        if hop >= 2:
            return geometry.propagation(atoms + shift[1:], sources, gap_wl + shift[0])
        shifts = shift + np.split(self.antenna_shifts_wl, [geometry.tx_antennas])[hop]
        columns = zip(sources[:, None], shifts, strict=True)
        return np.hstack([geometry.propagation(atoms + own[1:], at, gap_wl + own[0]) for at, own in columns])

    def apply(self, stack: Stack, measured: Mapping[str, Complex]) -> Stack:
        """The corrected stack. `measured` holds the hops, by name, for which the formula is not used."""
        assert stack.table is not None
        geometry, split = stack.geometry, stack.geometry.tx_antennas
        feed_tx, feed_rx, *between = (
            measured[name] if name in measured else self.hop_matrix(geometry, hop)
            for hop, name in enumerate(hop_names(geometry))
        )
        return replace(
            stack,
            feed_tx=feed_tx @ self.chains[:split, :split],
            feed_rx=feed_rx @ self.chains[split:, split:],
            between=tuple(between),
            table=self.gains[..., None] * self.unit_table(stack.table),
        )


@dataclass(frozen=True, eq=False)
class StackFit:
    """The corrections, and how far they can be trusted.

    model_error_tx, model_error_rx: ρ for G and for B.
    noise_error: the ρ that the fit's covariance alone would give, the larger of the two.
    residuals: (N,), each pattern's error when it is kept out of the fit, relative to the rms signal.
    noise, unexplained: what noise accounts for in those, and what nothing does, likewise.
    probe_errors: (P, 3), how far each probe is from where it was said to be, if the first is right:
        azimuth and elevation in degrees, and gain in dB.
    """

    corrections: Corrections
    model_error_tx: float
    model_error_rx: float
    noise_error: float
    residuals: Real
    noise: float
    unexplained: float
    probe_errors: Real
