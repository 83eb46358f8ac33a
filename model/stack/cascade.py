"""The stack as a chain of matrices, and what one pattern makes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ...kernels.arrays import Complex, Real, States, frozen
from ..sealed import Sealed
from .geometry import Convention, Geometry
from .network import Network, Scattering, times

# The sweeps through a stack that scatters end when a round trip changes G and B by this share.
_SETTLED = 1e-7
_LEFT_OUT = np.empty((0, 0), np.complex128)


@dataclass(frozen=True, eq=False)
class Pattern(Sealed):
    """One setting of all atoms with its transfer matrices. `Stack` makes these.

    states: (L, M) indices into the stack's table; None for continuous phases.
    coefficients: (L, M) complex responses of the atoms.
    G, B: (M, Nt) and (M, Nr), from the transmit and receive antennas to the outermost layer.
    basis, triangle: G = basis·triangle. A channel within ε of h acts as y·triangle, for a y within ε of
        hᴴ·basis. These are the QR factors of G with the stack's error floor as further rows, which `basis`
        leaves out. So its columns are orthonormal only if there is no floor.
    rx_basis, rx_triangle: the same for B. If left out, they are those of B with no floor.
    convention: that of its stack, if it has one.
    """

    states: States | None
    coefficients: Complex
    G: Complex
    B: Complex
    basis: Complex
    triangle: Complex
    rx_basis: Complex = field(default_factory=lambda: _LEFT_OUT)
    rx_triangle: Complex = field(default_factory=lambda: _LEFT_OUT)
    convention: Convention | None = None

    def __post_init__(self) -> None:
        if self.rx_basis is _LEFT_OUT:
            basis, triangle = np.linalg.qr(self.B)
            object.__setattr__(self, "rx_basis", frozen(basis, np.complex128))
            object.__setattr__(self, "rx_triangle", frozen(triangle, np.complex128))
        super().__post_init__()

    def mirrored(self, u: Complex) -> Complex:
        """Receive beams as they enter b = B·u, from those that the radio applies, or the other way round.

        A real stack is reciprocal, so it passes an echo through Bᵀ where the paper has Bᴴ.
        """
        return u.conj() if self.convention == "physical" else u

    @staticmethod
    def of(
        states: States | None,
        coefficients: ArrayLike,
        G: Complex,
        B: Complex,
        floor: Real | None = None,
        convention: Convention | None = None,
    ) -> "Pattern":
        floors = (None, None) if floor is None else np.split(floor, [G.shape[1]])
        parts = (coefficients, G, B, *floored_qr(G, floors[0]), *floored_qr(B, floors[1]))
        return Pattern(states, *(frozen(part, np.complex128) for part in parts), convention=convention)


def floored_qr(transfer: Complex, floor: Real | None) -> tuple[Complex, Complex]:
    """The QR factors of transfer matrices (…, M, N) above diag(floor), with the first M rows of Q."""
    if floor is None:
        return np.linalg.qr(transfer)
    rows = np.broadcast_to(np.diag(floor), (*transfer.shape[:-2], len(floor), len(floor)))
    basis, triangle = np.linalg.qr(np.concatenate([transfer, rows], axis=-2))
    return basis[..., : transfer.shape[-2], :], triangle


@dataclass(frozen=True, eq=False)
class Stack:
    """A stack's model. Its forward cascade is G = Θᴸ·Ωᴸ ⋯ Θ²·Ω²·Θ¹·Ωt, and B likewise with Ωr.

    feed_tx, feed_rx: Ωt (M, Nt) and Ωr (M, Nr).
    between: Ω² to Ωᴸ, each (M, M). Equal gaps share one array.
    table: (L, M, S), the response of each atom in each state, from which each diagonal Θ is picked; None
        for continuous phases. A layer with fewer states repeats them, and a stuck atom has one value.
    codes: (L, S), what a layer's controller is sent for each state; None if that is the index itself.
    model_error_tx, model_error_rx, error_floor: ρ for G and for B, and f (Nt + Nr,), zero if None. Up to a
        common phase the true G is ours plus Δ, with ‖Δ·x‖² ≤ ρ²·(‖G·x‖² + ‖diag(f)·x‖²) for every x.
    scattering: reflections, coupling and leakage. `pattern` and `transfers` include them. All else is the
        forward cascade, which is enough to steer a search.
    steady_error: the part of ρ for G that may be one factor on all patterns' G; all of it if None. A user's
        sounded channel takes that factor in.
    """

    geometry: Geometry
    feed_tx: Complex
    feed_rx: Complex
    between: tuple[Complex, ...]
    table: Complex | None
    codes: States | None = None
    model_error_tx: float = 0.0
    model_error_rx: float = 0.0
    error_floor: Real | None = None
    scattering: Scattering | None = None
    steady_error: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(L, M)."""
        return len(self.between) + 1, len(self.feed_tx)

    @property
    def feed(self) -> Complex:
        """(M, Nt + Nr): Ωt beside Ωr."""
        return np.concatenate([self.feed_tx, self.feed_rx], axis=1)

    def pattern(self, states: ArrayLike) -> Pattern:
        """The pattern with each atom in the given state of its table, with G and B of the whole model."""
        if self.table is None:
            raise InputError("a stack with continuous phases has no states")
        index = np.asarray(states)
        count = self.table.shape[2]
        whole = index.shape == self.shape and index.dtype.kind in "iu"
        if not whole or index.min() < 0 or index.max() >= count:
            raise InputError(f"states must be integers from 0 to {count - 1}, of shape {self.shape}")
        coefficients = self.responses(index)
        G, B = self.transfer(coefficients) if self.scattering is None else self._sides(self.transfers(index))
        return Pattern.of(
            frozen(index, np.uint16), coefficients, G, B, self.error_floor, self.geometry.convention
        )

    def continuous(self, coefficients: Complex) -> Pattern:
        """The pattern with any responses (L, M). It has no states, so it cannot be latched."""
        return Pattern.of(
            None, coefficients, *self.transfer(coefficients), self.error_floor, self.geometry.convention
        )

    def transfers(self, states: States) -> Complex:
        """(…, M, Nt + Nr): G beside B of the whole model, for the patterns (…, L, M)."""
        responses = self.responses(states)
        if self.scattering is None:
            return np.concatenate(self.transfer(responses), axis=-1)
        reflections = np.stack([pick(face, states) for face in self.scattering.reflections])
        network = Network(self.between, self.scattering.coupling, responses, reflections)
        return network.radiated(self.feed, _SETTLED) + self.scattering.leakage

    def responses(self, states: States) -> Complex:
        """(…, L, M): the table's entries for the patterns (…, L, M)."""
        assert self.table is not None
        return pick(self.table, states)

    def transfer(self, coefficients: Complex) -> tuple[Complex, Complex]:
        """G and B of the forward cascade, for the atoms' responses (…, L, M)."""
        return self._sides(coefficients[..., -1, :, None] * self.arriving(coefficients)[-1])

    def arriving(self, responses: Complex) -> list[Complex]:
        """The cascade's forward pass: for each layer the field (…, M, Nt + Nr) in front of its atoms."""
        gaps = [omega.T for omega in self.between]
        return [rows.mT for rows in _carried(self.feed.T, gaps, responses)]

    def onward(self, rows: Complex, responses: Complex) -> list[Complex]:
        """The adjoint pass: for each layer the rows (…, P, M) from its atoms to receivers with `rows`.

        For any layer l, rows·[G B] = onward[l]·diag(responses[l])·arriving[l]. So the derivative with
        respect to an atom's response is its column of the one times its row of the other.
        """
        return _carried(rows, self.between[::-1], responses[..., ::-1, :])[::-1]

    def with_chains(self, gains: Complex) -> "Stack":
        """The stack behind radio chains with these further gains (Nt + Nr,)."""
        feed_tx, feed_rx = self._sides(self.feed * gains)
        scattering = self.scattering and replace(self.scattering, leakage=self.scattering.leakage * gains)
        floor = None if self.error_floor is None else self.error_floor * np.abs(gains)
        return replace(self, feed_tx=feed_tx, feed_rx=feed_rx, scattering=scattering, error_floor=floor)

    def _sides(self, both: Complex) -> tuple[Complex, Complex]:
        tx_antennas = self.feed_tx.shape[1]
        return both[..., :tx_antennas], both[..., tx_antennas:]

    def board_codes(self, states: States) -> States:
        """(L, M): what the controllers are sent for these states."""
        return states if self.codes is None else np.take_along_axis(self.codes, states.astype(np.intp), 1)


def unknown_pattern(stack: Stack) -> Pattern:
    """A stand-in for whatever pattern some channels were measured under. It has no states."""
    return stack.continuous(np.ones(stack.shape, np.complex128))


def pick(table: Complex, states: States) -> Complex:
    """(…, L, M): the entries of a table (L, M, S) for the patterns (…, L, M)."""
    layers, atoms, _ = table.shape
    return table[np.arange(layers)[:, None], np.arange(atoms), states]


def _carried(rows: Complex, gaps: Sequence[Complex], responses: Complex) -> list[Complex]:
    """Waves (…, K, M) as they reach each layer in turn, having passed the layers and gaps before it."""
    if responses.ndim > rows.ndim:
        rows = np.broadcast_to(rows, (*responses.shape[:-2], *rows.shape[-2:]))
    reaching = [rows]
    for layer, gap in enumerate(gaps):
        reaching.append(times(reaching[-1] * responses[..., layer, None, :], gap))
    return reaching


def ideal_stack(geometry: Geometry, phase_bits: int | Sequence[int] = 3, model_error: float = 0.0) -> Stack:
    """The paper's stack with the states exp(j2πs/2^bits), bits being one value or one per layer.

    With 0 bits the phases are continuous.
    """
    atoms = geometry.atom_positions()
    feed_tx, feed_rx = (
        geometry.propagation(atoms, geometry.antenna_positions(count), geometry.feed_gap_wl)
        for count in (geometry.tx_antennas, geometry.rx_antennas)
    )
    between = (geometry.propagation(atoms, atoms, geometry.layer_gap_wl),) * (geometry.layers - 1)
    counts = 2 ** np.broadcast_to(np.asarray(phase_bits), geometry.layers)[:, None]
    table = codes = None
    if counts.max() > 1:
        codes = (np.arange(counts.max()) % counts).astype(np.uint16)
        table = np.repeat(np.exp(2j * np.pi * codes / counts)[:, None], len(atoms), axis=1)
    return Stack(geometry, feed_tx, feed_rx, between, table, codes, model_error, model_error)
