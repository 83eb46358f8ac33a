"""Every number of a multiport stack and its probes, as one complex vector."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import Complex, Stack
from ....model.stack.network import Scattering
from ..corrections import LearnedStack

# Probes count as apart while their channels' singular values are over this share of the largest.
_DISTINCT_PROBES = 0.2


class Entries(NamedTuple):
    """Views of one vector. It may hold the numbers themselves, a change of them, or a gradient.

    table: (L, M, S). reflections: (2, L, M, S). between: (L − 1, M, M). coupling: (2, L, M, M).
    feed: (M, Nt + Nr). rows: (P, M), each probe's channel.
    bypass: (P, Nt + Nr), what each probe receives of the leakage.
    """

    table: NDArray[Any]
    reflections: NDArray[Any]
    between: NDArray[Any]
    coupling: NDArray[Any]
    feed: NDArray[Any]
    rows: NDArray[Any]
    bypass: NDArray[Any]


@dataclass(frozen=True, eq=False)
class EntryLayout:
    """Where each array lies in the vector, for a `nominal` stack whose probes have the channels `rows`."""

    nominal: Stack
    rows: Complex

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        assert self.nominal.table is not None
        table = self.nominal.table.shape
        layers, atoms, _ = table
        feed = self.nominal.feed.shape
        between = (layers - 1, atoms, atoms)
        coupling = (2, layers, atoms, atoms)
        return [table, (2, *table), between, coupling, feed, self.rows.shape, (len(self.rows), feed[1])]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, vector: NDArray[Any]) -> Entries:
        views = []
        start = 0
        for shape in self.shapes:
            views.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return Entries(*views)

    def nominal_vector(self) -> Complex:
        vector = np.zeros(self.size, np.complex128)
        entries = self.split(vector)
        entries.table[:] = self.nominal.table
        entries.between[:] = np.reshape(self.nominal.between, entries.between.shape)
        entries.feed[:] = self.nominal.feed
        entries.rows[:] = self.rows
        return vector

    def learned(self, vector: Complex, effects: tuple[str, ...] = ()) -> LearnedStack:
        """The stack's part of the numbers, with the least leakage that explains what the probes see."""
        entries = self.split(vector)
        scattering = None
        if entries.reflections.any() or entries.coupling.any() or entries.bypass.any():
            leakage = probe_inverse(self.rows) @ entries.bypass
            scattering = Scattering(entries.reflections, entries.coupling, leakage)
        return LearnedStack(effects, entries.feed, entries.between, entries.table, scattering)

    def stack(self, vector: Complex) -> Stack:
        return self.learned(vector).apply(self.nominal)


def probe_inverse(rows: Complex) -> Complex:
    """(M, P): the pseudo-inverse of the probes' channels. Probes that stand close together count as one."""
    sizes = np.linalg.norm(rows, axis=1)
    return np.linalg.pinv(rows / sizes[:, None], rtol=_DISTINCT_PROBES) / sizes
