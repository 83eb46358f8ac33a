"""A stack as it leaves the workshop, for the simulator's truth."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...model import Complex, Geometry, Pattern, Stack


@dataclass(frozen=True)
class Flaws:
    """Errors to plant. Those of atoms, chains and offsets are rms values; the gaps are all off alike.

    gap: by this share every gap is too wide. offset_wl: how far each layer is shifted in its plane.
    coupling: the share of an atom's output that re-enters each of its four neighbours.
    crosstalk: the share of an antenna's signal that leaves from each antenna beside it.
    antenna_offset_wl: how far each antenna is from its place in the line.
    bad_states: how many atoms give the opposite phase in one of their states.
    """

    phase_deg: float = 15.0
    gain_db: float = 0.5
    gap: float = 0.05
    offset_wl: float = 0.01
    stuck_atoms: int = 2
    chain_phase_deg: float = 10.0
    chain_gain_db: float = 0.5
    coupling: float = 0.0
    crosstalk: float = 0.0
    antenna_offset_wl: float = 0.0
    bad_states: int = 0


@dataclass(frozen=True, eq=False)
class _CoupledStack(Stack):
    """Each atom's output passes once more through its neighbours, by the matrix `coupling` (M, M)."""

    coupling: Complex | None = None

    def transfer(self, coefficients: Complex) -> tuple[Complex, Complex]:
        assert self.coupling is not None
        field = np.hstack([self.feed_tx, self.feed_rx])
        for layer, responses in enumerate(coefficients[..., None]):
            field = responses * (self.between[layer - 1] @ field if layer else field)
            field = field + responses * (self.coupling @ field)
        return field[:, : self.feed_tx.shape[1]], field[:, self.feed_tx.shape[1] :]


def imperfect_stack(nominal: Stack, flaws: Flaws, seed: int) -> Stack:
    """The stack that someone really built for a nominal model. Use it through `pattern` or `transfer`."""
    assert nominal.table is not None
    rng = np.random.default_rng(seed)
    geometry = nominal.geometry

    def factors(phase_deg: float, gain_db: float, *shape: int) -> Complex:
        phase, gain = rng.standard_normal((2, *shape))
        return 10 ** (gain_db * gain / 20) * np.exp(1j * np.radians(phase_deg * phase))

    table = nominal.table * factors(flaws.phase_deg, flaws.gain_db, *nominal.shape)[..., None]
    for index in rng.choice(table[..., 0].size, flaws.stuck_atoms, replace=False):
        layer, atom = divmod(index, geometry.atom_count)
        table[layer, atom] = rng.choice(table[layer, atom])
    table.reshape(-1)[rng.choice(table.size, flaws.bad_states, replace=False)] *= -1

    atoms = geometry.atom_positions()
    layers = atoms + flaws.offset_wl * rng.standard_normal((geometry.layers, 1, 2))
    feeds = []
    for count in (geometry.tx_antennas, geometry.rx_antennas):
        offsets_wl = flaws.antenna_offset_wl * rng.standard_normal((count, 2))
        antennas = geometry.antenna_positions(count) + offsets_wl
        feed = geometry.propagation(layers[0], antennas, geometry.feed_gap_wl * (1 + flaws.gap))
        leaks = np.eye(count) + flaws.crosstalk * (np.eye(count, k=1) + np.eye(count, k=-1))
        feeds.append(feed @ leaks * factors(flaws.chain_phase_deg, flaws.chain_gain_db, count))
    between = tuple(
        geometry.propagation(to, source, geometry.layer_gap_wl * (1 + flaws.gap))
        for source, to in pairwise(layers)
    )
    if not flaws.coupling:
        return Stack(geometry, feeds[0], feeds[1], between, table, nominal.codes)
    coupling = flaws.coupling * neighbours(geometry)
    return _CoupledStack(geometry, feeds[0], feeds[1], between, table, nominal.codes, coupling=coupling)


def neighbours(geometry: Geometry) -> Complex:
    """(M, M): 1 for two atoms that are side by side along x or z, and 0 elsewhere."""
    atoms = geometry.atom_positions()
    steps = np.abs((atoms[:, None] - atoms[None]) / geometry.atom_spacing_wl).sum(axis=-1)
    return np.isclose(steps, 1).astype(np.complex128)


def true_errors(truth: Pattern, model: Pattern) -> tuple[float, float]:
    """The least ρ that covers this pattern, for G and for B: ‖Δ·T⁻¹‖₂ with T the model's triangle.

    Δ is the truth less the model, once their common phase is taken out.
    """

    def error(true: Complex, assumed: Complex, triangle: Complex) -> float:
        inverse = np.linalg.pinv(triangle)
        true = true @ inverse
        assumed = assumed @ inverse
        turn = np.exp(1j * np.angle(np.vdot(true, assumed)))
        return float(np.linalg.norm(turn * true - assumed, 2))

    return error(truth.G, model.G, model.triangle), error(truth.B, model.B, model.rx_triangle)
