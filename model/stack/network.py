"""A stack in which waves also run backwards: atoms reflect, and neighbours couple.

Each atom is a reciprocal two-port, as in Nerini and Clerckx, "Physically Consistent Modeling of Stacked
Intelligent Metasurfaces". Its inner face looks towards the antennas. With `in` and `out` the waves that
enter and leave the faces of layer l:

    out_inner = r_inner·in_inner + t·in_outer      in_inner = Ωˡ·out_outer(l − 1) + C_inner·out_inner
    out_outer = r_outer·in_outer + t·in_inner      in_outer = Ωˡ⁺¹ᵀ·out_inner(l + 1) + C_outer·out_outer

Waves are rows here, (…, K, M) for K sources, so that many patterns share one matrix product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...kernels.arrays import Complex

INNER, OUTER = 0, 1
# Each sweep adds one round trip. A passive stack with reflections of −10 dB loses 10 dB or more in each.
_MAX_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class Scattering:
    """What a stack has beyond its forward cascade.

    reflections: (2, L, M, S), r of each face of each atom in each state.
    coupling: (2, L, M, M), the symmetric C of each face of each layer.
    leakage: (M, Nt + Nr), what passes round the stack. It adds to G beside B.
    """

    reflections: Complex
    coupling: Complex
    leakage: Complex


class Waves(NamedTuple):
    """What enters and what leaves the atoms, each indexed [face][layer] and of shape (…, K, M)."""

    entering: list[list[Complex]]
    leaving: list[list[Complex]]
    settled: bool


def times(rows: Complex, matrix: Complex) -> Complex:
    """rows·matrix as one product, whatever the leading axes. numpy would make one for each pattern."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(*rows.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class Network:
    """The ports of a stack under one pattern or many.

    through: (…, L, M), the atoms' t. reflections: (2, …, L, M), their r.
    """

    between: Sequence[Complex]
    coupling: Complex
    through: Complex
    reflections: Complex

    def waves(self, source: Complex, face: int, tolerance: float) -> Waves:
        """Sweep out and back through the layers until the wave at the far end has settled.

        `source` (K, M) enters the INNER face of the first layer, or the OUTER face of the last. The network
        is reciprocal, so the second is the adjoint of the first. An infinite tolerance gives one sweep.
        """
        layers = self.through.shape[-2]
        silence = np.zeros((*self.through.shape[:-2], *source.shape), self.through.dtype)
        entering = [[silence] * layers for _ in range(2)]
        leaving = [[silence] * layers for _ in range(2)]
        orders = {INNER: range(layers), OUTER: range(layers - 1, -1, -1)}
        for _ in range(_MAX_SWEEPS):
            before = leaving[1 - face][orders[face][-1]]
            for side in (face, 1 - face):
                for layer in orders[side]:
                    wave = times(leaving[side][layer], self.coupling[side, layer])
                    if layer != orders[side][0]:
                        wave += self._from_neighbour(leaving, side, layer)
                    elif side == face:
                        wave += source
                    entering[side][layer] = wave
                    reflected = self.reflections[1 - side][..., layer, None, :] * entering[1 - side][layer]
                    leaving[1 - side][layer] = self.through[..., layer, None, :] * wave + reflected
            if tolerance == np.inf:
                return Waves(entering, leaving, True)
            after = leaving[1 - face][orders[face][-1]]
            change = after - before
            if np.vdot(change, change).real <= tolerance**2 * np.vdot(after, after).real < np.inf:
                return Waves(entering, leaving, True)
        return Waves(entering, leaving, False)

    def _from_neighbour(self, leaving: list[list[Complex]], face: int, layer: int) -> Complex:
        if face == INNER:
            return times(leaving[OUTER][layer - 1], self.between[layer - 1].T)
        return times(leaving[INNER][layer + 1], self.between[layer])

    def radiated(self, feed: Complex, tolerance: float) -> Complex:
        """(…, M, K): what leaves the outermost layer for the columns of `feed`, even near a resonance."""
        with np.errstate(over="ignore", invalid="ignore"):
            waves = self.waves(feed.T, INNER, tolerance)
        if waves.settled:
            return waves.leaving[OUTER][-1].mT
        patterns = self.through.shape[:-2]
        solved = [self._solved(feed, index) for index in np.ndindex(patterns)]
        return np.reshape(solved, (*patterns, *feed.shape))

    def _solved(self, feed: Complex, pattern: tuple[int, ...]) -> Complex:
        """out = S·(gaps·out + feed) as one linear system, with the ports in the order face, layer, atom."""
        through = self.through[pattern]
        layers, atoms = through.shape
        ports = 2 * layers * atoms
        incoming = np.zeros((2, layers, atoms, ports + feed.shape[1]), np.complex128)
        incoming[INNER, 0, :, ports:] = feed

        def columns(face: int, layer: int) -> slice:
            return slice((face * layers + layer) * atoms, (face * layers + layer + 1) * atoms)

        for face, layer in np.ndindex(2, layers):
            incoming[face, layer, :, columns(face, layer)] = self.coupling[face, layer]
        for layer, omega in enumerate(self.between):
            incoming[INNER, layer + 1, :, columns(OUTER, layer)] = omega
            incoming[OUTER, layer, :, columns(INNER, layer + 1)] = omega.T
        reflections = self.reflections[(slice(None), *pattern)]
        outgoing = reflections[..., None] * incoming + through[..., None] * incoming[::-1]
        loop, driven = np.split(outgoing.reshape(ports, -1), [ports], axis=1)
        return np.linalg.solve(np.eye(ports, dtype=np.complex128) - loop, driven)[-atoms:].astype(complex)
