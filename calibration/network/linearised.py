"""What the probes see of a multiport stack, and products with the Jacobian J of that.

The network is reciprocal. So with a the waves that an antenna sends through it, and b those that a probe
would, small changes of the atoms' scattering S and of the gaps' matrices C change their measurement by

    b_inᵀ·dS·a_in + b_outᵀ·dC·a_out = (dS·b_in + S·dC·b_out)ᵀ·a_in.

Once both sets of waves are known, neither J·x nor Jᵀ·y needs another sweep.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Real
from ...model.network import INNER, OUTER, Network, Waves, times
from ...model.stack import pick
from ..least_squares import Observations
from .entries import Entries, Layout

# Single precision halves the time, and is as good as any radio's.
_SINGLE = np.complex64
# The sweeps end when they change the waves by this share of the noise.
_SETTLED_UNDER_NOISE = 0.1
_FINEST_TOLERANCE, _COARSEST_TOLERANCE = 1e-6, 1e-2

Array = NDArray[Any]


class Linearised:
    """The stack with the numbers `vector`, under the patterns of `data`.

    residuals: (N, P, Nt + Nr), weighted. by_pattern: (N,), each pattern's χ², infinite if waves ring.
    """

    def __init__(self, layout: Layout, vector: Complex, data: Observations) -> None:
        self._layout, self._data = layout, data
        self._entries = entries = layout.split(vector.astype(_SINGLE))
        self._scatters = bool(entries.reflections.any() or entries.coupling.any())
        self._weights = data.weights.astype(np.float32)
        reflections = np.stack([pick(face, data.states) for face in entries.reflections])
        through = pick(entries.table, data.states)
        self._network = Network(list(entries.between), entries.coupling, through, reflections)
        with np.errstate(over="ignore", invalid="ignore"):
            self._probes = self._waves(entries.rows, OUTER)
            self._predicted = times(self._probes.leaving[INNER][0], entries.feed) + entries.bypass
            self.residuals = data.residuals(self._predicted)
            self.by_pattern = (np.abs(self.residuals) ** 2).sum(axis=(1, 2))
        if not self._probes.settled:
            self.by_pattern = np.full(len(data), np.inf)

    def _waves(self, source: Array, face: int) -> Waves:
        tolerance = np.clip(
            _SETTLED_UNDER_NOISE * self._data.snr**-0.5, _FINEST_TOLERANCE, _COARSEST_TOLERANCE
        )
        return self._network.waves(source, face, tolerance if self._scatters else np.inf)

    @cached_property
    def _ports(self) -> list[tuple[int, int]]:
        """The faces and layers that the antennas' waves enter. In a cascade, no outer face is among them."""
        faces = (INNER, OUTER) if self._scatters else (INNER,)
        return [(face, layer) for face in faces for layer in range(len(self._entries.table))]

    @cached_property
    def _antennas(self) -> Array:
        """(N, Nt + Nr, ports·M): a_in."""
        entering = self._waves(self._entries.feed.T, INNER).entering
        return np.concatenate([entering[face][layer] for face, layer in self._ports], axis=-1)

    @cached_property
    def _turns(self) -> Array:
        """The unit direction in which each row moves with its unknown phase."""
        turns = 1j * self._predicted
        for side in self._data.sides:
            turns[..., side] /= np.linalg.norm(turns[..., side], axis=-1, keepdims=True) + 1e-30
        return turns

    @cached_property
    def _picked(self) -> Array:
        """(N, L, M): the place in a flat table of each atom's state."""
        shape = self._entries.table.shape
        return pick(np.arange(np.prod(shape)).reshape(shape), self._data.states)  # type: ignore[arg-type]

    def times(self, change: Complex) -> Array:
        """J·change: (N, P, Nt + Nr), weighted, less what the rows' phases take up."""
        step = self._layout.split(change.astype(_SINGLE))
        network, entering = self._network, self._probes.entering
        through = step.table.ravel()[self._picked]
        moved: dict[tuple[int, int], Array] = {(OUTER, len(step.table) - 1): step.rows}  # dC·b_out
        for port, wave, matrix in self._hops(step):
            moved[port] = times(wave, matrix) + moved.get(port, 0)

        sent = []
        for face, layer in self._ports:
            wave = through[:, layer, None] * entering[1 - face][layer]
            wave += network.through[:, layer, None] * moved[1 - face, layer]
            if self._scatters:
                reflection = step.reflections[face].ravel()[self._picked[:, layer]]
                wave += reflection[:, None] * entering[face][layer]
                wave += network.reflections[face][:, layer, None] * moved[face, layer]
            sent.append(wave)
        seen = np.concatenate(sent, axis=-1) @ self._antennas.mT
        seen += times(self._probes.leaving[INNER][0], step.feed) + step.bypass
        return self._without_turns(seen) * self._weights

    def gradient(self, residuals: Array) -> Complex:
        """Jᴴ·residuals. Each step is that of `times`, transposed."""
        pulled = (self._without_turns(residuals.astype(_SINGLE)) * self._weights).conj()
        return self._pulled_back(pulled, lambda wave: wave).conj().astype(np.complex128)

    def curvature(self, kept: Real) -> Real:
        """About the diagonal of JᴴJ over the `kept` patterns. It leaves out the terms that interfere."""
        weights = kept[:, None, None].astype(np.float32) * self._weights**2
        return self._pulled_back(weights, lambda wave: wave.real**2 + wave.imag**2).astype(np.float64)

    def _pulled_back(self, seen: Array, factor: Any) -> Array:
        """Carry `seen` (N, P, Nt + Nr) back to every entry, with `factor` of each wave and response."""
        vector = np.zeros(self._layout.size, seen.dtype)
        result = self._layout.split(vector)
        network, entering = self._network, self._probes.entering
        result.bypass[:] = seen.sum(axis=0)
        result.feed[:] = _flat(factor(self._probes.leaving[INNER][0])).T @ _flat(seen)

        sent = np.split(seen @ factor(self._antennas), len(self._ports), axis=-1)
        through = np.zeros(network.through.shape, seen.dtype)
        reflections = np.zeros(network.reflections.shape, seen.dtype)
        moved: dict[tuple[int, int], Array] = {}
        for (face, layer), wave in zip(self._ports, sent, strict=True):
            through[:, layer] += (wave * factor(entering[1 - face][layer])).sum(axis=1)
            passed = wave * factor(network.through[:, layer, None])
            moved[1 - face, layer] = passed + moved.get((1 - face, layer), 0)
            if self._scatters:
                reflections[face][:, layer] = (wave * factor(entering[face][layer])).sum(axis=1)
                bounced = wave * factor(network.reflections[face][:, layer, None])
                moved[face, layer] = bounced + moved.get((face, layer), 0)

        for table, by_pattern in zip(
            (result.table, *result.reflections), (through, *reflections), strict=True
        ):
            np.add.at(table.ravel(), self._picked.ravel(), by_pattern.ravel())
        result.rows[:] = moved[OUTER, len(result.table) - 1].sum(axis=0)
        for port, wave, matrix in self._hops(result):
            matrix += _flat(factor(wave)).T @ _flat(moved[port])
        return vector

    def _hops(self, entries: Entries) -> Iterator[tuple[tuple[int, int], Array, Array]]:
        """Each way into a face: that face and layer, the probes' wave that sets out, and its matrix."""
        leaving = self._probes.leaving
        for layer, omega in enumerate(entries.between):
            yield (OUTER, layer), leaving[INNER][layer + 1], omega
            if self._scatters:
                yield (INNER, layer + 1), leaving[OUTER][layer], omega.T
        for face, layer in self._ports if self._scatters else ():
            yield (face, layer), leaving[face][layer], entries.coupling[face, layer]

    def _without_turns(self, rows: Array) -> Array:
        along = np.real(rows * self._turns.conj())
        return rows - self._turns * times(along, self._same_side)

    @cached_property
    def _same_side(self) -> Array:
        receives = np.arange(self._predicted.shape[-1]) >= self._data.tx_antennas
        return (receives[:, None] == receives).astype(np.float32)


def _flat(waves: Array) -> Array:
    return waves.reshape(-1, waves.shape[-1])
