"""The ways in which a stack may differ from its nominal fit. Each is linear in its parameters."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.linalg import helmert

from ....model import Complex, Real
from ..corrections import FEED_HOPS
from ..nominal import NominalModel
from .entries import EntryLayout

# Prior standard deviations of the nominal fit's parameters about their fitted values. They are narrower than
# in `least_squares`, since the model is linearised there.
_GAIN_STD = 0.2
_SHIFT_STD_WL = 0.03
_PROBE_STD = 1.0  # degrees or dB
# A bounce is a product of two reflections, so χ² has a saddle point where all are zero. The fit therefore
# starts from random values of these sizes.
_FIRST_REFLECTION_STD = 0.1
_FIRST_COUPLING_STD = 0.03
_FIRST_UNEVEN_COUPLING_STD = _FIRST_COUPLING_STD / 3
# Atoms couple up to so many places apart: alike all over a face, and each pair in its own way.
_EVEN_REACH = 2.3
_UNEVEN_REACH = 1.5
# Basis functions of the state for each atom, and how many numbers all of them may take.
_FEWEST_COSINES = 4
_MOST_COSINES = 64
_MOST_BASIS_ENTRIES = 2_000_000

# Entries, the parameter that each belongs to, and the factor on it. They broadcast together.
Part = tuple[ArrayLike, ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class Term:
    """Parameters x that add basis·x to the stack's entries.

    prior_std: the rms of x before any measurement. If `learn_prior`, the measurements revise it.
    random_start: x starts at random, since it has no gradient at zero.
    """

    basis: sparse.csc_array
    prior_std: float = 0.0
    learn_prior: bool = True
    random_start: bool = False

    @property
    def size(self) -> int:
        assert self.basis.shape is not None
        return self.basis.shape[1]


class TermBuilder:
    """Builds the terms of each effect, about a nominal fit."""

    def __init__(self, nominal: NominalModel) -> None:
        self.layout = EntryLayout(nominal.stack, nominal.rows)
        self._nominal = nominal
        # Each entry's index in the vector, and its nominal value.
        self._at = self.layout.split(np.arange(self.layout.size))
        self._values = self.layout.split(self.layout.nominal_vector())
        geometry = nominal.stack.geometry
        places = geometry.atom_positions() / geometry.atom_spacing_wl
        self._offsets = np.rint(places[:, None] - places[None]).astype(np.intp)

    @property
    def effects(self) -> dict[str, Callable[[], list[Term]]]:
        """What the fit may add, in the order in which it tries: the likely and cheap first."""
        return {
            "states": self._states,
            "echoes": self._echoes,
            "leakage": self._leakage,
            "bounces": self._bounces,
            "feeds": self._feeds,
            "even gaps": self._even_gaps,
            "free gaps": self._free_gaps,
        }

    def nominal(self) -> list[Term]:
        """The nominal fit's own parameters, which were biased by all that it left out."""
        at = self._at
        values = self._values
        nominal = self._nominal

        # A gain for each atom: table·(1 + x), or a constant for a stuck one.
        size = np.sqrt(np.mean(np.abs(values.table) ** 2))
        units = np.where(nominal.corrections.stuck[..., None], size, values.table)
        gains = (at.table, _numbered(*units.shape[:2])[..., None], units)

        # Each chain's column of the feed gains x times the column of its own antenna, or of a neighbour.
        antennas, chains = nominal.free_chains
        scales = np.abs(nominal.corrections.chains.diagonal())
        columns = values.feed[:, antennas] * scales[chains] / scales[antennas]
        crosstalk = (at.feed[:, chains], np.arange(len(chains)), columns)

        # The first probe defines the frame.
        derivatives = np.array(nominal.probe_derivatives)[:, 1:]
        probes = (at.rows[1:], _numbered(*derivatives.shape[:2])[..., None], derivatives)
        return [
            self._term([gains, crosstalk], _GAIN_STD, learn_prior=False),
            self._term(self._shifts(), _SHIFT_STD_WL, learn_prior=False),
            self._term([probes], _PROBE_STD, learn_prior=False),
        ]

    def _shifts(self) -> Iterable[Part]:
        """Each hop's Ω + x·∂Ω/∂shift, along the gap, x and z."""
        chains = self._nominal.corrections.chains
        sides = np.split(np.arange(len(chains)), [self._nominal.stack.geometry.tx_antennas])
        for hop, _, derivative in self._nominal.hop_derivatives:
            if hop >= FEED_HOPS:
                yield self._at.between[hop - FEED_HOPS], 0, derivative
            elif self._nominal.antennas_move:
                own = derivative.T[..., None] * chains[sides[hop], None]
                yield self._at.feed, _numbered(len(own), 1, 1), own
            else:
                yield self._at.feed, 0, derivative @ chains[sides[hop]]

    def _states(self) -> list[Term]:
        """A response for each state of each working atom, as departures that leave its mean gain alone."""
        parts = []
        for layer, state in enumerate(self._distinct_states()):
            working = ~self._nominal.corrections.stuck[layer]
            contrasts = _cosines(state, self._at.table.size)[1:]
            numbers = _numbered(working.sum(), len(contrasts), 1)
            responses = self._values.table[layer, working, None]
            parts.append((self._at.table[layer, working, None], numbers, responses * contrasts))
        return [self._term(parts)]

    def _echoes(self) -> list[Term]:
        """How the probes' channels differ from free space. What they share passes for the outer layer's."""
        probes, atoms = self._values.rows.shape
        contrasts = helmert(probes)[..., None] * self._values.rows
        return [self._term([(self._at.rows, _numbered(probes - 1, 1, atoms), contrasts)])]

    def _leakage(self) -> list[Term]:
        """A constant from each antenna to each probe, relative to what a random pattern gives there."""
        reach = np.linalg.norm(self._values.rows, axis=1, keepdims=True) * self._nominal.field_scales
        return [self._term([(self._at.bypass, _numbered(*reach.shape), reach)])]

    def _bounces(self) -> list[Term]:
        """A reflection for each face and state of each atom, and coupling between the atoms of a face."""
        reflections = []
        for layer, state in enumerate(self._distinct_states()):
            cosines = _cosines(state, self._at.table.size)
            numbers = _numbered(2, len(self._offsets), len(cosines), 1)
            reflections.append((self._at.reflections[:, layer, :, None], numbers, cosines))

        # C is symmetric, so a pair has one label whichever way it is taken. So has each offset (|Δx|, |Δz|).
        distance = np.linalg.norm(self._offsets, axis=-1)
        atoms = np.arange(len(distance))
        pairs = np.minimum(atoms[:, None], atoms) * len(atoms) + np.maximum(atoms[:, None], atoms)
        offsets = np.abs(self._offsets) @ [1, math.ceil(_EVEN_REACH)]
        even = self._coupling((distance > 0) & (distance < _EVEN_REACH), offsets)
        uneven = self._coupling((distance > 0) & (distance < _UNEVEN_REACH), pairs)
        return [
            self._term(reflections, _FIRST_REFLECTION_STD, random_start=True),
            self._term(even, _FIRST_COUPLING_STD, random_start=True),
            self._term(uneven, _FIRST_UNEVEN_COUPLING_STD, random_start=True),
        ]

    def _coupling(self, near: NDArray[np.bool_], labels: NDArray[Any]) -> list[Part]:
        """On each face, one parameter for all `near` pairs of atoms with the same label."""
        numbers = np.unique(labels[near], return_inverse=True)[1]
        return [(face[near], numbers, 1.0) for face in self._at.coupling.reshape(-1, *near.shape)]

    def _feeds(self) -> list[Term]:
        feed = self._values.feed
        return [self._term([(self._at.feed, _numbered(*feed.shape), _error_scales(feed))])]

    def _even_gaps(self) -> list[Term]:
        """Any propagation that depends on the offset between two atoms alone, as that of real cells does."""
        labels = self._offsets @ [1, 2 * len(self._offsets)]
        return self._gaps(np.unique(labels, return_inverse=True)[1].reshape(labels.shape))

    def _free_gaps(self) -> list[Term]:
        return self._gaps(_numbered(*self._offsets.shape[:2]))

    def _gaps(self, numbers: NDArray[np.intp]) -> list[Term]:
        gaps = zip(self._at.between, self._values.between, strict=True)
        return [self._term([(at, numbers, _error_scales(omega)) for at, omega in gaps])]

    def _distinct_states(self) -> list[NDArray[np.intp]]:
        """For each layer, which of its own states each column of the table repeats."""
        codes = self._nominal.stack.codes
        assert codes is not None
        return [np.unique(row, return_inverse=True)[1] for row in codes]

    def _term(self, parts: Iterable[Part], prior_std: float = 0.0, **kind: bool) -> Term:
        """Each part numbers its parameters from 0, and they follow one another."""
        blocks = [sparse.csc_array((self.layout.size, 0), dtype=np.complex128)]
        for part in parts:
            at, numbers, factors = (array.ravel() for array in np.broadcast_arrays(*part))
            shape = (self.layout.size, numbers.max(initial=-1) + 1)
            blocks.append(sparse.csc_array((factors, (at, numbers)), shape, dtype=np.complex128))
        return Term(sparse.csc_array(sparse.hstack(blocks)), prior_std, **kind)


def _cosines(state: NDArray[np.intp], table_size: int) -> Real:
    """(n, S): cosines over a layer's states, the constant first, whose squares sum to 1 in a typical state.

    With as many as there are states, each state is free. A long table gets the smoothest ones only.
    """
    states = state.max() + 1
    count = min(states, _MOST_COSINES, max(_MOST_BASIS_ENTRIES // table_size, _FEWEST_COSINES))
    cosines = np.cos(np.pi * np.arange(count)[:, None] * (state + 0.5) / states) * np.sqrt(2 / count)
    cosines[0] /= np.sqrt(2)
    return cosines


def _error_scales(matrix: Complex) -> Real:
    """The scale of each entry's error: half in proportion to it, and half alike all down its column."""
    power = np.abs(matrix) ** 2
    return np.sqrt((power + power.mean(axis=0)) / 2)


def _numbered(*shape: Any) -> NDArray[np.intp]:
    return np.arange(np.prod(shape)).reshape(shape)
