"""A stack as a network of ports, in which waves also run backwards.

Each atom is a reciprocal two-port, and each gap joins the ports that face it, as in Nerini and Clerckx,
"Physically Consistent Modeling of Stacked Intelligent Metasurfaces". The sizes of the flaws are guesses:
no measured figures for a stacked surface are public. It shares no arithmetic with the product's model of
such a network, which it is there to check.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...model import Complex, Geometry, Real, Stack, ideal_stack
from ...model.scenes import complex_normal
from .imperfect import Flaws, imperfect_stack, neighbours


@dataclass(frozen=True)
class NetworkFlaws:
    """What a network has beyond the `cascade`'s errors. A level of None leaves that flaw out.

    reflection_db: of each atom, with a phase of its own on each face and in each state.
    coupling_db: from a port to each of its four neighbours on the same face.
    state_phase_deg: the rms error of each state of each atom.
    leakage_db: what passes round the rim, relative to the mean field of a random pattern.
    bias_crosstalk_deg: how far an atom's phase turns as a neighbour goes from its first state to its last.
    """

    cascade: Flaws = field(default_factory=Flaws)
    loss_db: float = 1.2
    reflection_db: float | None = -15.0
    coupling_db: float | None = -20.0
    state_phase_deg: float = 5.0
    leakage_db: float | None = -30.0
    bias_crosstalk_deg: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiportStack(Stack):
    """`table` holds the atoms' transmissions. Use it through `pattern` or `transfer`.

    reflections: (2, L, M, S), on the face towards the antennas and on the outer one.
    coupling: (M, M), between the ports of one face. leakage: (M, Nt + Nr), added to G beside B.
    bias_crosstalk: (M, M), the radians by which each atom's full control turns each other's phase.
    """

    reflections: Complex
    coupling: Complex
    leakage: Complex
    bias_crosstalk: Real

    def transfer(self, coefficients: Complex) -> tuple[Complex, Complex]:
        """Solve out = S·in for the atoms together with in = C·out + feed for the gaps."""
        assert self.table is not None
        layers, atoms = self.shape
        states = np.abs(self.table - coefficients[..., None]).argmin(axis=2)
        inner, outer = np.take_along_axis(self.reflections, states[None, ..., None], axis=3)[..., 0]
        controls = states / (self.table.shape[2] - 1) - 0.5
        coefficients = coefficients * np.exp(1j * controls @ self.bias_crosstalk)

        # Ports are numbered by face, layer and atom. Face 0 looks towards the antennas.
        gaps = np.zeros((2, layers, atoms, 2, layers, atoms), np.complex128)
        for layer in range(layers):
            gaps[0, layer, :, 0, layer] = gaps[1, layer, :, 1, layer] = self.coupling
        for layer, omega in enumerate(self.between):
            gaps[0, layer + 1, :, 1, layer] = omega
            gaps[1, layer, :, 0, layer + 1] = omega.T
        feed = np.zeros((2, layers, atoms, self.leakage.shape[1]), np.complex128)
        feed[0, 0] = np.hstack([self.feed_tx, self.feed_rx])

        def scattered(incoming: Complex) -> Complex:
            back, front = incoming.reshape(2, layers * atoms, -1)
            through = coefficients.reshape(-1, 1)
            inwards = inner.reshape(-1, 1) * back + through * front
            outwards = through * back + outer.reshape(-1, 1) * front
            return np.vstack([inwards, outwards])

        outgoing = np.linalg.solve(np.eye(2 * layers * atoms) - scattered(gaps), scattered(feed))
        radiated = outgoing[-atoms:] + self.leakage
        tx_antennas = self.feed_tx.shape[1]
        return radiated[:, :tx_antennas], radiated[:, tx_antennas:]

    def with_chains(self, gains: Complex) -> "MultiportStack":
        feed_tx, feed_rx = self._sides(self.feed * gains)
        return replace(self, feed_tx=feed_tx, feed_rx=feed_rx, leakage=self.leakage * gains)


def flawed_stack(
    geometry: Geometry, phase_bits: int | Sequence[int] = 3, seed: int = 0, flaws: NetworkFlaws | None = None
) -> MultiportStack:
    """A plausible stack of this geometry: passive whatever that says, and flawed in every way."""
    flaws = flaws or NetworkFlaws()
    rng = np.random.default_rng([seed, 1])
    nominal = ideal_stack(replace(geometry, propagation_model="passive"), phase_bits)
    assert nominal.table is not None
    state_errors = np.radians(flaws.state_phase_deg) * rng.standard_normal(nominal.table.shape)
    table = nominal.table * _amplitude(-flaws.loss_db) * np.exp(1j * state_errors)
    built = imperfect_stack(replace(nominal, table=table), flaws.cascade, seed)

    turns = np.exp(2j * np.pi * rng.random((2, *table.shape)))
    reflections = (_amplitude(flaws.reflection_db) * turns).astype(np.complex128)
    coupling = _amplitude(flaws.coupling_db) * np.exp(2j * np.pi * rng.random()) * neighbours(geometry)
    typical = built.pattern(rng.integers(table.shape[2], size=built.shape))
    fields = np.hstack([typical.G, typical.B])
    leak_rms = _amplitude(flaws.leakage_db) * np.sqrt(np.mean(np.abs(fields) ** 2))
    leakage = leak_rms * complex_normal(rng, *fields.shape)
    pulls = np.radians(flaws.bias_crosstalk_deg) * neighbours(geometry).real
    return MultiportStack(
        **vars(built), reflections=reflections, coupling=coupling, leakage=leakage, bias_crosstalk=pulls
    )


def _amplitude(level_db: float | None) -> float:
    return 0.0 if level_db is None else 10 ** (level_db / 20)
