"""What the probes see of a multiport stack, and products with the Jacobian J of that.

The network is reciprocal. So with a the waves that an antenna sends through it, and b those that a probe
would, small changes of the atoms' scattering S and of the gaps' matrices C change their measurement by

    b_inᵀ·dS·a_in + b_outᵀ·dC·a_out = (dS·b_in + S·dC·b_out)ᵀ·a_in.

S has an atom's transmission t between its two faces, and its reflection r on each. C has the gaps' Ω and the
coupling. Once both sets of waves are known, neither J·x nor Jᴴ·y needs another sweep.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Real
from ....model.stack.cascade import pick
from ....model.stack.network import INNER, OUTER, Network, Waves, times
from ..least_squares import ProbeData
from .entries import Entries, EntryLayout

# Single precision halves the time, and is as good as any radio's.
_SINGLE = np.complex64
# The sweeps end when they change the waves by this share of the noise.
_SETTLED_UNDER_NOISE = 0.1
_FINEST_TOLERANCE = 1e-6
_COARSEST_TOLERANCE = 1e-2

Array = NDArray[Any]
Port = tuple[int, int]  # a face and a layer


class Linearised:
    """The stack with the numbers `vector`, under the patterns of `data`.

    residuals: (N, P, Nt + Nr), weighted. by_pattern: (N,), each pattern's χ², infinite if the waves diverge.
    """

    def __init__(self, layout: EntryLayout, vector: Complex, data: ProbeData) -> None:
        self._layout = layout
        self._data = data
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
    def _ports(self) -> list[Port]:
        """The faces and layers that the antennas' waves enter. In a cascade, no outer face is among them."""
        faces = (INNER, OUTER) if self._scatters else (INNER,)
        return [(face, layer) for face in faces for layer in range(len(self._entries.table))]

    @cached_property
    def _antennas(self) -> Array:
        """(N, Nt + Nr, ports·M): a_in."""
        entering = self._waves(self._entries.feed.T, INNER).entering
        return np.concatenate([entering[face][layer] for face, layer in self._ports], axis=-1)

    @cached_property
    def _phase_tangents(self) -> Array:
        """j·ŷ/‖ŷ‖: the direction in which each side of each row moves with its unknown phase."""
        tangents = 1j * self._predicted
        for side in self._data.sides:
            tangents[..., side] /= np.linalg.norm(tangents[..., side], axis=-1, keepdims=True) + 1e-30
        return tangents

    @cached_property
    def _picked(self) -> Array:
        """(N, L, M): the place in a flat table of each atom's state."""
        shape = self._entries.table.shape
        return pick(np.arange(np.prod(shape)).reshape(shape), self._data.states)  # type: ignore[arg-type]

    def times(self, change: Complex) -> Array:
        """J·change: (N, P, Nt + Nr), whitened, less what the rows' phases absorb."""
        step = self._layout.split(change.astype(_SINGLE))
        network = self._network
        b_in = self._probes.entering

        # dC·b_out: what the changed gaps, coupling and probes' channels add to the waves that enter.
        db_in: dict[Port, Array] = {(OUTER, len(step.table) - 1): step.rows}
        for port, b_out, matrix in self._hops(step):
            db_in[port] = times(b_out, matrix) + db_in.get(port, 0)

        # dS·b_in + S·db_in: what then leaves each face in addition.
        d_through = step.table.ravel()[self._picked]
        db_out = []
        for face, layer in self._ports:
            wave = d_through[:, layer, None] * b_in[1 - face][layer]
            wave += network.through[:, layer, None] * db_in[1 - face, layer]
            if self._scatters:
                d_reflection = step.reflections[face].ravel()[self._picked[:, layer]]
                wave += d_reflection[:, None] * b_in[face][layer]
                wave += network.reflections[face][:, layer, None] * db_in[face, layer]
            db_out.append(wave)

        # By reciprocity a_in carries that to the antennas. The feed and the leakage act there directly.
        d_rows = np.concatenate(db_out, axis=-1) @ self._antennas.mT
        d_rows += times(self._probes.leaving[INNER][0], step.feed) + step.bypass
        return self._without_phases(d_rows) * self._weights

    def adjoint_times(self, residuals: Array) -> Complex:
        """Jᴴ·residuals = conj(Jᵀ·conj(residuals))."""
        rows = (self._without_phases(residuals.astype(_SINGLE)) * self._weights).conj()
        return self._transposed_times(rows, lambda wave: wave).conj().astype(np.complex128)

    def curvature(self, training: Real) -> Real:
        """About the diagonal of JᴴJ over these patterns.

        An entry of J is a sum of products of waves. This adds their powers, and leaves out the cross terms.
        """
        weights = training[:, None, None].astype(np.float32) * self._weights**2
        return self._transposed_times(weights, _power).astype(np.float64)

    def _transposed_times(self, rows: Array, factor: Callable[[Array], Array]) -> Array:
        """Jᵀ·rows (N, P, Nt + Nr): the steps of `times` in reverse, with `factor` of each wave and response.

        A name with `to_` is the adjoint variable of that quantity of `times`.
        """
        vector = np.zeros(self._layout.size, rows.dtype)
        result = self._layout.split(vector)
        network = self._network
        b_in = self._probes.entering

        # From the antennas to the leakage and the feed, and along a_in to every face.
        result.bypass[:] = rows.sum(axis=0)
        result.feed[:] = _flat(factor(self._probes.leaving[INNER][0])).T @ _flat(rows)
        to_db_out = np.split(rows @ factor(self._antennas), len(self._ports), axis=-1)

        # Through dS·b_in to each atom's t and r, and through S·db_in to the waves that enter.
        to_through = np.zeros(network.through.shape, rows.dtype)
        to_reflections = np.zeros(network.reflections.shape, rows.dtype)
        to_db_in: dict[Port, Array] = {}
        for (face, layer), wave in zip(self._ports, to_db_out, strict=True):
            to_through[:, layer] += (wave * factor(b_in[1 - face][layer])).sum(axis=1)
            passed = wave * factor(network.through[:, layer, None])
            to_db_in[1 - face, layer] = passed + to_db_in.get((1 - face, layer), 0)
            if self._scatters:
                to_reflections[face][:, layer] = (wave * factor(b_in[face][layer])).sum(axis=1)
                reflected = wave * factor(network.reflections[face][:, layer, None])
                to_db_in[face, layer] = reflected + to_db_in.get((face, layer), 0)

        # Each pattern adds to the tables' entries for its own states.
        tables = (result.table, *result.reflections)
        for table, by_pattern in zip(tables, (to_through, *to_reflections), strict=True):
            np.add.at(table.ravel(), self._picked.ravel(), by_pattern.ravel())

        # Through dC·b_out to the probes' channels, the gaps and the coupling.
        result.rows[:] = to_db_in[OUTER, len(result.table) - 1].sum(axis=0)
        for port, b_out, matrix in self._hops(result):
            matrix += _flat(factor(b_out)).T @ _flat(to_db_in[port])
        return vector

    def _hops(self, entries: Entries) -> Iterator[tuple[Port, Array, Array]]:
        """Each way into a face: that face and layer, the probes' wave that sets out, and its matrix."""
        leaving = self._probes.leaving
        for layer, omega in enumerate(entries.between):
            yield (OUTER, layer), leaving[INNER][layer + 1], omega
            if self._scatters:
                yield (INNER, layer + 1), leaving[OUTER][layer], omega.T
        for face, layer in self._ports if self._scatters else ():
            yield (face, layer), leaving[face][layer], entries.coupling[face, layer]

    def _without_phases(self, rows: Array) -> Array:
        """rows − t·Re(tᴴ·rows) on each side, for the phase's tangent t."""
        along = np.real(rows * self._phase_tangents.conj())
        return rows - self._phase_tangents * times(along, self._same_side)

    @cached_property
    def _same_side(self) -> Array:
        receives = np.arange(self._predicted.shape[-1]) >= self._data.tx_antennas
        return (receives[:, None] == receives).astype(np.float32)


def _power(waves: Array) -> Array:
    return np.real(waves) ** 2 + np.imag(waves) ** 2


def _flat(waves: Array) -> Array:
    return waves.reshape(-1, waves.shape[-1])
