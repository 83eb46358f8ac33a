"""A measurement as vectors with known noise.

A point target's echo has rank one, E = s·u·vᴴ. By reciprocity v is the direction of that warden's own
channel, reflections included. Its scale is unknown, and no part of the promise may depend on it.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import decompose, power, scaled
from ..model.limits import MIN_AMPLITUDE
from .compiled import IN_PLACE
from .measured import Measured

# The largest singular value of an m × n matrix of unit noise is about √m + √n less this.
_BELOW_THE_EDGE = 0.55
# With this many antennas on both sides, an echo's weak terms show its noise. That overrules the stated figure
# where the two differ by the factor below.
_ANTENNAS_TO_SHOW_NOISE = 4
_MISSTATED = 2.0


class Links(NamedTuple):
    """P channels in F rows. Vectors that are shorter than the longest end in zeros.

    vectors: (F, P, n). power: (F, P), their squared norms. norm: (P,), the root of the band's mean power.
    variance: (F, P), of the noise in each of the `dimensions` (P,) that matter.
    measured: (F, P), false for a row of zeros, as at a null subcarrier, and for one from an old buffer.
    scale_free: (P,), whether only the vector's direction matters.
    """

    vectors: Complex
    power: Real
    norm: Real
    variance: Real
    measured: NDArray[np.bool_]
    dimensions: Real
    scale_free: NDArray[np.bool_]

    def part(self, links: slice, antennas: int | None = None) -> "Links":
        """A copy of some of them."""
        return Links(
            self.vectors[:, links, :antennas].copy(),
            self.power[:, links].copy(),
            self.norm[links].copy(),
            self.variance[:, links].copy(),
            self.measured[:, links].copy(),
            self.dimensions[links].copy(),
            self.scale_free[links].copy(),
        )

    def of_party(self, party: int) -> "Links":
        return self.part(np.s_[party : party + 1])

    def at_unit_norm(self) -> "Links":
        """With each link's common gain taken out."""
        scale = 1 / np.maximum(self.norm, MIN_AMPLITUDE**2)
        vectors, squared = self.vectors * scale[:, None], scale * scale
        return Links(vectors, self.power * squared, np.ones(len(scale)), self.variance * squared, *self[4:])


class Layout(NamedTuple):
    """Where each kind lies among a measurement's links.

    users, stand_ins: as measured. outward: an echo's √s·conj(v), which is like a user's. inward: its s·u.
    promised: the links that the promises rest on, by name. An echo's way back is not among them.
    """

    users: slice
    stand_ins: slice
    outward: slice
    inward: slice
    tx_antennas: int
    rx_antennas: int
    promised: tuple[str, ...]

    @property
    def shows_echo_noise(self) -> bool:
        return min(self.rx_antennas, self.tx_antennas) >= _ANTENNAS_TO_SHOW_NOISE


@dataclass(frozen=True, eq=False)
class Parties:
    """All links of one measurement, and a copy of each kind for those who ask.

    second: (F, Q), each echo's second singular value. least_noise: (Q,), the least that its noise may be.
    """

    links: Links
    layout: Layout
    second: Real
    least_noise: Real

    def is_shaped_like(self, other: "Parties") -> bool:
        return (len(self.second), self.layout) == (len(other.second), other.layout)

    @cached_property
    def users(self) -> Links:
        return self.links.part(self.layout.users, self.layout.tx_antennas)

    @cached_property
    def stand_ins(self) -> Links:
        return self.links.part(self.layout.stand_ins, self.layout.tx_antennas)

    @cached_property
    def outward(self) -> Links:
        return self.links.part(self.layout.outward, self.layout.tx_antennas)

    @cached_property
    def inward(self) -> Links:
        return self.links.part(self.layout.inward, self.layout.rx_antennas)


def parties_of(measured: Measured) -> Parties:
    rows, echoes, rx_antennas, tx_antennas = measured.echoes.shape
    stand_ins = 0 if measured.to_wardens is None else measured.to_wardens.shape[1]
    layout, dimensions, scale_free = _layout(measured.users, stand_ins, echoes, tx_antennas, rx_antennas)
    links = _empty_links((rows, len(dimensions), max(tx_antennas, rx_antennas)), dimensions, scale_free)
    _take_as_measured(measured.to_users, measured.user_noise, links, 0)
    if measured.to_wardens is not None and measured.warden_noise is not None:
        _take_as_measured(measured.to_wardens, measured.warden_noise, links, layout.stand_ins.start)
    matrices, numbers = np.empty((2, tx_antennas, tx_antennas), np.complex128), np.empty((2, tx_antennas))
    second, noise = np.empty((rows, echoes)), measured.echo_noise.copy()
    _take_echoes(measured.echoes, noise, links, layout.outward.start, second, matrices, numbers)
    return Parties(links, layout, second, noise)


def _empty_links(shape: tuple[int, ...], dimensions: Real, scale_free: NDArray[np.bool_]) -> Links:
    by_row = shape[:2]
    vectors, norm = np.zeros(shape, np.complex128), np.zeros(shape[1])
    return Links(
        vectors, np.zeros(by_row), norm, np.zeros(by_row), np.zeros(by_row, bool), dimensions, scale_free
    )


@lru_cache(maxsize=16)
def _layout(
    users: int, stand_ins: int, echoes: int, tx_antennas: int, rx_antennas: int
) -> tuple[Layout, Real, NDArray[np.bool_]]:
    """With each link's dimensions, and whether it is free of scale."""
    counts = [users, stand_ins, echoes, echoes]
    ends = np.cumsum(counts).tolist()
    names = [f"user {k + 1}" for k in range(users)] + [f"warden {q + 1}" for q in range(stand_ins or echoes)]
    kinds = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
    dimensions = np.repeat(np.array([tx_antennas, tx_antennas, tx_antennas - 1, rx_antennas], float), counts)
    layout = Layout._make([*kinds, tx_antennas, rx_antennas, tuple(names)])
    return layout, dimensions, np.repeat([False, False, True, False], counts)


@IN_PLACE.step
def _set_norm(links: Links, p: int) -> None:
    total = 0.0
    for f in range(len(links.power)):
        total += links.power[f, p]
    links.norm[p] = math.sqrt(total / len(links.power)) + 1e-300


@IN_PLACE.kernel
def _take_as_measured(vectors: Complex, noise: Real, links: Links, first: int) -> None:
    rows, parties, antennas = vectors.shape
    for k in range(parties):
        p = first + k
        for f in range(rows):
            for n in range(antennas):
                links.vectors[f, p, n] = vectors[f, k, n]
                links.power[f, p] += power(vectors[f, k, n])
            links.variance[f, p], links.measured[f, p] = noise[k], links.power[f, p] > 0
        _set_norm(links, p)


@IN_PLACE.step
def _split_echo(
    echo: Complex, outward: Complex, inward: Complex, matrices: Complex, numbers: Real
) -> tuple[float, float, float]:
    """Write conj(v) and s·u, by the eigenvectors of EᴴE. Returns s, the next value, and Σ s² of the rest."""
    gram, axes, squares = matrices[0], matrices[1], numbers[0]
    rx_antennas, tx_antennas = echo.shape
    for i in range(tx_antennas):
        for j in range(i + 1):
            total = 0j
            for m in range(rx_antennas):
                total += echo[m, i].conjugate() * echo[m, j]
            gram[i, j], gram[j, i] = total, total.conjugate()
    decompose(gram, squares, axes, numbers[1])

    strongest, second, rest = 0, 0.0, 0.0
    for i in range(tx_antennas):
        strongest = i if squares[i] > squares[strongest] else strongest
    for i in range(tx_antennas):
        outward[i] = axes[strongest, i].conjugate()
        for m in range(rx_antennas):
            inward[m] += echo[m, i] * axes[strongest, i]
        if i != strongest and squares[i] > 0:
            rest += min(second, squares[i])
            second = max(second, squares[i])
    return math.sqrt(max(squares[strongest], 0.0)), math.sqrt(second), rest


@IN_PLACE.kernel
def _take_echoes(
    echoes: Complex, noises: Real, links: Links, first: int, second: Real, matrices: Complex, numbers: Real
) -> None:
    """`noises` come as stated, and leave as the least that they may be."""
    rows, targets, rx_antennas, tx_antennas = echoes.shape
    # Beside a rank-one echo lies an m × n matrix of noise, whose weaker terms show its level.
    m, n = rx_antennas - 1, tx_antennas - 1
    for q in range(targets):
        out, back = first + q, first + targets + q
        strongest = weak_terms = 0.0
        count = 0
        for f in range(rows):  # until the noise is known, each s waits in `power`
            vectors = links.vectors[f]
            s, second[f, q], rest = _split_echo(echoes[f, q], vectors[out], vectors[back], matrices, numbers)
            links.power[f, out], links.measured[f, out], links.measured[f, back] = s, s > 0, s > 0
            strongest = max(strongest, s)
            weak_terms += rest
            count += s > 0
        noise = noises[q]
        if min(rx_antennas, tx_antennas) >= _ANTENNAS_TO_SHOW_NOISE:
            shown = weak_terms / count / (m * n - (math.sqrt(m) + math.sqrt(n) - _BELOW_THE_EDGE) ** 2)
            noise = shown if shown > _MISSTATED * noise else noise
            noises[q] = min(noise, _MISSTATED * shown)

        for f in range(rows):
            s = max(links.power[f, out], 1e-12 * strongest)
            # Noise adds about (Nr + Nt)·σ² to s², and turns v by σ²·(s² + Nr·σ²)/s⁴ in each direction.
            echo_power = max(s * s - (rx_antennas + tx_antennas) * noise, 1e-6 * s * s)
            turn = min(noise / echo_power * (1 + rx_antennas * noise / echo_power), 1.0)
            for i in range(tx_antennas):
                links.vectors[f, out, i] = scaled(math.sqrt(s), links.vectors[f, out, i])
            links.power[f, out], links.power[f, back] = s, s * s
            links.variance[f, out], links.variance[f, back] = turn * s, noise
        _set_norm(links, out)
        _set_norm(links, back)
