"""The nominal model: what the probes should see for given corrections, and its Jacobian.

    ŷ = c·Θᴸ·Ωᴸ ⋯ Θ²·Ω²·Θ¹·[Ωt Ωr]·K,      Θˡ = diag(gain·table[state]),

for a probe's channel c and the chains' matrix K. Each Ω depends on its hop's shift, and c on the probe's
errors. ŷ is linear in every factor, so each derivative is (all to its left)·∂factor·(all to its right).

The parameters form one real vector: the real and then the imaginary parts of the atoms' gains and
the chains, the hops' shifts, and the probes' errors.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ...csi.tracks import direction_cosines
from ...model import Complex, Geometry, Real, Stack, States
from ...model.stack.cascade import pick
from ...model.stack.network import times
from .corrections import FEED_HOPS, Corrections, hop_names

# Finite differences: in degrees or dB, and in wavelengths.
_PROBE_STEP = 1e-6
# Wide enough not to feel the passive formula's quadrature change its nodes with the gap.
_SHIFT_STEP_WL = 1e-4
# Entries of the Jacobian that exist at one time, 16 bytes each.
_BLOCK_ENTRIES = 4_000_000


def probe_rows(geometry: Geometry, probes: Real, errors: Real | float = 0.0) -> Complex:
    """(P, M): the free-space channel from each atom to each probe, as a row that multiplies G.

    `errors` adds degrees to the azimuth and elevation, and dB to the gain. A lab's probes stand in the
    near field, so each path has its own length.
    """
    azimuth, elevation, gain_db = (probes * [1, 1, 0] + errors).T
    range_wl = probes[:, 2:] / geometry.wavelength_m
    atoms = geometry.atom_positions()
    # For an atom at p and a probe at R·u: path² = R² + |p|² − 2·R·u·p. The phase is that of path − R.
    along = np.column_stack(direction_cosines(azimuth, elevation)) @ atoms.T
    square_excess = (atoms**2).sum(axis=1) - 2 * range_wl * along
    path = np.sqrt(range_wl**2 + square_excess)
    turns = square_excess / (path + range_wl) * (-1 if geometry.convention == "physical" else 1)
    return 10 ** (gain_db[:, None] / 20) * np.exp(2j * np.pi * turns) / (4 * np.pi * path)


@dataclass(frozen=True, eq=False)
class NominalModel:
    """The stack and its probes as they were designed, with a guess at how the real ones differ.

    designed: the stack as the config and the cell tables give it. measured: the hops that need no formula.
    crosstalk_reach: how many places apart two antennas may be for their crosstalk to be a parameter.
    antennas_move: whether each antenna's own shift is one.
    """

    designed: Stack
    measured: Mapping[str, Complex]
    probes: Real
    corrections: Corrections
    probe_errors: Real
    crosstalk_reach: int = 0
    antennas_move: bool = False

    @cached_property
    def stack(self) -> Stack:
        return self.corrections.apply(self.designed, self.measured)

    @cached_property
    def rows(self) -> Complex:
        return probe_rows(self.designed.geometry, self.probes, self.probe_errors)

    @cached_property
    def field_scales(self) -> Real:
        """(Nt + Nr,): the rms entry of G or B under random patterns, in proportion to each chain's gain."""
        # Random phases make the paths add in power, so the cascade of |Ω|² and mean |t|² gives E|G|².
        stack = self.stack
        assert stack.table is not None
        through = np.mean(np.abs(stack.table) ** 2, axis=2)
        powers = replace(
            stack,
            feed_tx=np.abs(stack.feed_tx) ** 2,
            feed_rx=np.abs(stack.feed_rx) ** 2,
            between=tuple(np.abs(omega) ** 2 for omega in stack.between),
        )
        gains = np.split(np.abs(self.corrections.chains.diagonal()), [stack.geometry.tx_antennas])
        sides = zip(gains, powers.transfer(through), strict=True)
        return np.concatenate([gain * np.sqrt(np.mean(power.real / gain**2)) for gain, power in sides])

    @cached_property
    def free_chains(self) -> tuple[NDArray[np.intp], ...]:
        """The antenna and the chain of each entry of `chains` that is a parameter."""
        index = np.arange(len(self.corrections.chains))
        receives = index >= self.designed.geometry.tx_antennas
        near = np.abs(index[:, None] - index) <= self.crosstalk_reach
        return np.nonzero(near & (receives[:, None] == receives))

    @cached_property
    def free_shifts(self) -> Real:
        own = self.corrections.antenna_shifts_wl
        return np.vstack([self.corrections.shifts_wl, own if self.antennas_move else own[:0]])

    @cached_property
    def vector(self) -> Real:
        factors = np.concatenate([self.corrections.gains.ravel(), self.corrections.chains[self.free_chains]])
        return np.concatenate(
            [factors.real, factors.imag, self.free_shifts.ravel(), self.probe_errors.ravel()]
        )

    def moved(self, step: Real) -> "NominalModel":
        old = self.corrections
        count = old.gains.size + len(self.free_chains[0])
        real, imaginary, rest = np.split(self.vector + step, [count, 2 * count])
        chains = old.chains.copy()
        gains, chains[self.free_chains] = np.split(real + 1j * imaginary, [old.gains.size])
        shifts, own, errors = np.split(rest.reshape(-1, 3), [len(old.shifts_wl), len(self.free_shifts)])
        own = own if self.antennas_move else old.antenna_shifts_wl
        new = replace(
            old, gains=gains.reshape(old.gains.shape), shifts_wl=shifts, antenna_shifts_wl=own, chains=chains
        )
        return replace(self, corrections=new, probe_errors=errors)

    def blocks(self, patterns: int) -> Iterator[slice]:
        size = max(1, _BLOCK_ENTRIES // (len(self.vector) * len(self.probes) * len(self.corrections.chains)))
        return (slice(start, start + size) for start in range(0, patterns, size))

    def predict(self, states: States) -> Complex:
        """(N, P, A): each probe's row of G and of B."""
        responses = self.stack.responses(states)
        entering = self.stack.onward(self.rows, responses)[0] * responses[:, 0, None]
        return times(entering, self.stack.feed)

    def units(self, states: States) -> Complex:
        """(N, L, M): what each atom's gain multiplies."""
        assert self.designed.table is not None
        return pick(self.corrections.unit_table(self.designed.table), states)

    def sensitivities(self, states: States) -> tuple[list[Complex], list[Complex], Complex]:
        """For each layer the field that arrives (N, M, A) and the rows that lead on (N, P, M).

        The prediction is linear in an atom's response, with the product of these two as its derivative.
        """
        responses = self.stack.responses(states)
        return self.stack.arriving(responses), self.stack.onward(self.rows, responses), responses

    def jacobian(self, states: States) -> tuple[Complex, Complex]:
        """The prediction (N, P, A), and its derivative (parameters, N, P, A)."""
        fields, onward, responses = self.sensitivities(states)
        leaving = [responses[:, layer, :, None] * field for layer, field in enumerate(fields)]
        predicted = self.rows @ leaving[-1]
        result = np.zeros((len(self.vector), *predicted.shape), np.complex128)
        gains = self.corrections.gains
        count = gains.size + len(self.free_chains[0])

        # An atom's gain: its onward column, times its table's entry, times its arriving row.
        by_gain = result[: gains.size].reshape(*gains.shape, *predicted.shape)
        for layer, unit in enumerate(self.units(states).transpose(1, 0, 2)):
            rows = (onward[layer] * unit[:, None]).transpose(2, 0, 1)
            np.multiply(rows[..., None], fields[layer].transpose(1, 0, 2)[:, :, None], out=by_gain[layer])

        # K[antenna, chain]: that antenna's column of ŷ·K⁻¹, seen in that chain.
        by_antenna = predicted @ np.linalg.inv(self.corrections.chains)
        for index, (antenna, chain) in enumerate(zip(*self.free_chains, strict=True)):
            result[gains.size + index, ..., chain] = by_antenna[..., antenna]

        # ŷ is analytic in those, so the derivative by an imaginary part is j times that by the real one.
        np.multiply(result[:count], 1j, out=result[count : 2 * count])

        # Three numbers for each shift, and then for each probe.
        rest = result[2 * count :].reshape(-1, 3, *predicted.shape)
        entering = [rows * responses[:, layer, None] for layer, rows in enumerate(onward)]
        self._fill_shifts(rest, entering, leaving)
        # The first probe defines the frame, so its errors have no derivative and stay zero.
        for axis, derivative in enumerate(self.probe_derivatives):
            for probe in range(1, len(self.probes)):
                rest[len(self.free_shifts) + probe, axis, :, probe] = derivative[probe] @ leaving[-1]
        return predicted, result

    def _fill_shifts(self, out: Complex, entering: list[Complex], leaving: list[Complex]) -> None:
        """entering·∂Ω·leaving: the rows into a hop's far layer, and the field out of its near one."""
        chains = self.corrections.chains
        sides = np.split(np.arange(len(chains)), [self.designed.geometry.tx_antennas])
        for hop, axis, derivative in self.hop_derivatives:
            change = np.tensordot(entering[max(hop - 1, 0)], derivative, 1)
            if hop >= FEED_HOPS:
                out[hop, axis] = change @ leaving[hop - FEED_HOPS]
                continue
            out[hop, axis] = change @ chains[sides[hop]]
            for column, antenna in enumerate(sides[hop] if self.antennas_move else ()):
                out[len(leaving) + 1 + antenna, axis] = change[..., column, None] * chains[antenna]

    @cached_property
    def hop_derivatives(self) -> list[tuple[int, int, Complex]]:
        """The hop, the axis, and the derivative of that hop's matrix along it."""
        matrix = partial(self.corrections.hop_matrix, self.designed.geometry)
        return [
            (hop, axis, (matrix(hop, step) - matrix(hop, -step)) / (2 * _SHIFT_STEP_WL))
            for hop, name in enumerate(hop_names(self.designed.geometry))
            if name not in self.measured
            for axis, step in enumerate(_SHIFT_STEP_WL * np.eye(3))
        ]

    @cached_property
    def probe_derivatives(self) -> list[Complex]:
        """The derivatives of `rows` by azimuth, elevation and gain."""
        geometry = self.designed.geometry
        return [
            (probe_rows(geometry, self.probes, self.probe_errors + step) - self.rows) / _PROBE_STEP
            for step in _PROBE_STEP * np.eye(3)
        ]
