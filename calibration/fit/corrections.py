"""How a real stack departs from its design: the parameters that the over-the-air fit finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Geometry, Real, Stack
from ...model.stack.geometry import PropagationModel
from ...model.stack.network import Scattering

# What a fit may add to the nominal model, by its name in the file.
EFFECTS = {
    "states": "a response for each state of each atom",
    "echoes": "room echoes",
    "leakage": "leakage round the stack",
    "bounces": "reflections and coupling",
    "feeds": "free feed matrices",
    "even gaps": "propagation as a free function of the offset",
    "free gaps": "free propagation matrices",
}


# The first hops are the two feeds, transmit and receive. The others lie between layers.
FEED_HOPS = 2


def hop_names(geometry: Geometry) -> list[str]:
    """The hops of a wave: from either array to layer 1, and from each layer to the next."""
    return ["feed_tx", "feed_rx", *(f"to_layer_{layer}" for layer in range(2, geometry.layers + 1))]


def hop_ends(geometry: Geometry, hop: int) -> tuple[Real, float]:
    """Where a hop's wave starts, and its gap as designed."""
    if hop >= FEED_HOPS:
        return geometry.atom_positions(), geometry.layer_gap_wl
    antennas = geometry.rx_antennas if hop else geometry.tx_antennas
    return geometry.antenna_positions(antennas), geometry.feed_gap_wl


@dataclass(frozen=True, eq=False)
class Corrections:
    """What the fit changes in the stack as it was designed.

    gains: (L, M), the factor on an atom's table; for a `stuck` atom, its one response.
    shifts_wl: (L + 1, 3), the change of each hop's gap and of the x and z of its far side.
    antenna_shifts_wl: (Nt + Nr, 3), what each antenna adds to the shift of its array's hop.
    chains: (Nt + Nr, Nt + Nr), from each chain (column) to each antenna (row), the transmit side first.
        The diagonal holds the chains' complex gains, and the rest any crosstalk within a side.
    mirrored: the states' phases turn the other way than in the table.
    propagation_model: the formula that fitted best, whichever the config names.
    """

    gains: Complex
    stuck: NDArray[np.bool_]
    shifts_wl: Real
    antenna_shifts_wl: Real
    chains: Complex
    mirrored: bool = False
    propagation_model: PropagationModel = "paper"

    @staticmethod
    def none(
        geometry: Geometry, mirrored: bool = False, formula: PropagationModel = "paper"
    ) -> "Corrections":
        shape = (geometry.layers, geometry.atom_count)
        antennas = geometry.tx_antennas + geometry.rx_antennas
        return Corrections(
            gains=np.ones(shape, np.complex128),
            stuck=np.zeros(shape, np.bool_),
            shifts_wl=np.zeros((geometry.layers + 1, 3)),
            antenna_shifts_wl=np.zeros((antennas, 3)),
            chains=np.eye(antennas, dtype=np.complex128),
            mirrored=mirrored,
            propagation_model=formula,
        )

    def unit_table(self, table: Complex) -> Complex:
        """(L, M, S): what `gains` multiplies."""
        return np.where(self.stuck[..., None], 1, table.conj() if self.mirrored else table)

    def hop_matrix(self, geometry: Geometry, hop: int, nudge_wl: Real | float = 0.0) -> Complex:
        """A hop's propagation by the formula, with `nudge_wl` added to its shift."""
        geometry = replace(geometry, propagation_model=self.propagation_model)
        atoms = geometry.atom_positions()
        shift = self.shifts_wl[hop] + nudge_wl
        sources, gap_wl = hop_ends(geometry, hop)
        if hop >= FEED_HOPS:
            return geometry.propagation(atoms + shift[1:], sources, gap_wl + shift[0])
        shifts = shift + np.split(self.antenna_shifts_wl, [geometry.tx_antennas])[hop]
        columns = zip(sources[:, None], shifts, strict=True)
        return np.hstack([geometry.propagation(atoms + own[1:], at, gap_wl + own[0]) for at, own in columns])

    def apply(self, stack: Stack, measured: Mapping[str, Complex]) -> Stack:
        """The corrected stack. `measured` holds the hops, by name, for which the formula is not used."""
        assert stack.table is not None
        geometry = stack.geometry
        tx_antennas = stack.geometry.tx_antennas
        feed_tx, feed_rx, *between = (
            measured[name] if name in measured else self.hop_matrix(geometry, hop)
            for hop, name in enumerate(hop_names(geometry))
        )
        return replace(
            stack,
            feed_tx=feed_tx @ self.chains[:tx_antennas, :tx_antennas],
            feed_rx=feed_rx @ self.chains[tx_antennas:, tx_antennas:],
            between=tuple(between),
            table=self.gains[..., None] * self.unit_table(stack.table),
        )


@dataclass(frozen=True, eq=False)
class LearnedStack:
    """A stack that needed more than `Corrections`, entry by entry. The arrays are those of a `Stack`.

    effects: what the fit added, of EFFECTS.
    """

    effects: tuple[str, ...]
    feed: Complex
    between: Complex
    table: Complex
    scattering: Scattering | None

    def apply(self, stack: Stack) -> Stack:
        feed_tx, feed_rx = np.split(self.feed, [stack.geometry.tx_antennas], axis=1)
        between = tuple(self.between)
        return replace(
            stack,
            feed_tx=feed_tx,
            feed_rx=feed_rx,
            between=between,
            table=self.table,
            scattering=self.scattering,
        )


@dataclass(frozen=True)
class ErrorParts:
    """The ρ that each cause besides the noise would give alone, and the rms levels of two of them.

    echo_level: the room's echoes, relative to a probe's direct path.
    leakage_level: what passes round the stack, relative to the field of a random pattern.
    """

    echo_error: float = 0.0
    leakage_error: float = 0.0
    unexplained_error: float = 0.0
    echo_level: float = 0.0
    leakage_level: float = 0.0


@dataclass(frozen=True, eq=False)
class StackFit:
    """The corrections, and how far they can be trusted.

    model_error_tx, model_error_rx: ρ for G and for B. error_floor: as in `Stack`.
    noise_error: the ρ that the fit's covariance alone would give, the larger of the two.
    residuals: (N,), each pattern's error when it is kept out of the fit, relative to the rms signal.
    noise, unexplained: what noise accounts for in those, and what nothing does, likewise.
    probe_errors: (P, 3), how far each probe is from where it was said to be, if the first is right:
        azimuth and elevation in degrees, and gain in dB.
    learned: takes the place of the corrections, which then only describe the stack.
    probe_gain_dbi: the first probe's, as it was given.
    """

    corrections: Corrections
    model_error_tx: float
    model_error_rx: float
    noise_error: float
    residuals: Real
    noise: float
    unexplained: float
    probe_errors: Real
    error_floor: Real | None = None
    parts: ErrorParts = ErrorParts()
    learned: LearnedStack | None = None
    probe_gain_dbi: float = 0.0

    @property
    def model_error(self) -> float:
        return max(self.model_error_tx, self.model_error_rx)

    @property
    def steady_error(self) -> float:
        """As in `Stack`. Leakage is no factor on G, so a fit that found some has less than its ρ."""
        if not self.parts.leakage_level:
            return self.model_error_tx
        return min(math.hypot(self.noise_error, self.parts.echo_error), self.model_error_tx)

    def patterns_for(self, model_error: float) -> int | None:
        """How many patterns would bring ρ down to this, by its noise's part; None if no number would."""
        rest = max(self.model_error**2 - self.noise_error**2, 0.0)
        if model_error**2 <= rest:
            return None
        return math.ceil(len(self.residuals) * self.noise_error**2 / (model_error**2 - rest))
