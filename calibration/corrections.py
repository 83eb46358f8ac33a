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


def hop_matrix(geometry: Geometry, hop: int, shift_wl: Real) -> Complex:
    """A hop's propagation with its gap, and the x and z of its far side, changed by `shift_wl`."""
    source, gap_wl = hop_ends(geometry, hop)
    return geometry.propagation(geometry.atom_positions() + shift_wl[1:], source, gap_wl + shift_wl[0])


@dataclass(frozen=True, eq=False)
class Corrections:
    """gains: (L, M), the factor on an atom's table; for a `stuck` atom, its one response.
    shifts_wl: (L + 1, 3), see `hop_matrix`; unused for a hop whose matrix was measured.
    chains: (Nt + Nr,), the complex gain of each transmit chain and then of each receive chain.
    mirrored: the states' phases turn the other way than in the table.
    """

    gains: Complex
    stuck: NDArray[np.bool_]
    shifts_wl: Real
    chains: Complex
    mirrored: bool = False

    @staticmethod
    def none(geometry: Geometry, mirrored: bool = False) -> "Corrections":
        shape = (geometry.layers, geometry.atom_count)
        return Corrections(
            gains=np.ones(shape, np.complex128),
            stuck=np.zeros(shape, np.bool_),
            shifts_wl=np.zeros((geometry.layers + 1, 3)),
            chains=np.ones(geometry.tx_antennas + geometry.rx_antennas, np.complex128),
            mirrored=mirrored,
        )

    def unit_table(self, table: Complex) -> Complex:
        """(L, M, S): what `gains` multiplies."""
        return np.where(self.stuck[..., None], 1, table.conj() if self.mirrored else table)

    def apply(self, stack: Stack, measured: Mapping[str, Complex]) -> Stack:
        """The corrected stack. `measured` holds the hops, by name, for which the formula is not used."""
        assert stack.table is not None
        geometry = stack.geometry
        feed_tx, feed_rx, *between = (
            measured[name] if name in measured else hop_matrix(geometry, hop, self.shifts_wl[hop])
            for hop, name in enumerate(hop_names(geometry))
        )
        return replace(
            stack,
            feed_tx=feed_tx * self.chains[: geometry.tx_antennas],
            feed_rx=feed_rx * self.chains[geometry.tx_antennas :],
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
