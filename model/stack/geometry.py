"""Where the atoms and antennas are, and how waves travel between them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...kernels.arrays import Complex, Real
from ...protocol.timing import SPEED_OF_LIGHT_M_S
from .diffraction import averaged_coupling, point_coupling

# "paper": waves go as exp(+jkr). "physical": as exp(−jkr), which is what VNAs and SDRs see.
Convention = Literal["paper", "physical"]
# "paper": the field at a cell's centre. "passive": its mean over both cells, which creates no power.
PropagationModel = Literal["paper", "passive"]


@dataclass(frozen=True)
class Geometry:
    """A stack of equal layers in the x–z plane, behind which two line arrays lie along x.

    Lengths that end in `_wl` are in wavelengths. Atom m = iz·Mx + ix, both indices ascending.
    """

    layers: int = 3
    atoms: tuple[int, int] = (5, 5)
    carrier_hz: float = 10e9
    tx_antennas: int = 6
    rx_antennas: int = 6
    atom_spacing_wl: tuple[float, float] = (0.5, 0.5)
    atom_area_wl2: float = 0.25
    layer_gap_wl: float = 0.25
    feed_gap_wl: float = 0.25
    antenna_spacing_wl: float = 0.5
    convention: Convention = "paper"
    propagation_model: PropagationModel = "paper"

    @property
    def atom_count(self) -> int:
        return self.atoms[0] * self.atoms[1]

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    def atom_positions(self) -> Real:
        """(M, 2): x and z of each atom, in wavelengths from the layer's centre."""
        x, z = (_centred(n, step) for n, step in zip(self.atoms, self.atom_spacing_wl, strict=True))
        return np.column_stack([np.tile(x, len(z)), np.repeat(z, len(x))])

    def antenna_positions(self, count: int) -> Real:
        """(count, 2): x and z of each antenna of a line array."""
        return np.column_stack([_centred(count, self.antenna_spacing_wl), np.zeros(count)])

    def propagation(self, to: Real, source: Real, gap_wl: float) -> Complex:
        """(len(to), len(source)): Rayleigh–Sommerfeld coefficients between two parallel planes."""
        offsets = to[:, None] - source[None]
        if self.propagation_model == "paper":
            return self._signed(point_coupling(offsets, gap_wl, self.atom_area_wl2))
        # A cell has the shape of the grid's mesh. An antenna counts as one such cell.
        along_x, along_z = self.atom_spacing_wl
        fill = math.sqrt(self.atom_area_wl2 / (along_x * along_z))
        return self._signed(averaged_coupling(offsets, gap_wl, (fill * along_x, fill * along_z)))

    def steering(self, ux: ArrayLike, uz: ArrayLike) -> Complex:
        """(..., M): the far-field vector h for direction cosines ux, uz; that direction receives hᴴGx."""
        x, z = self.atom_positions().T
        return self._signed(np.exp(2j * np.pi * (np.multiply.outer(ux, x) + np.multiply.outer(uz, z))))

    def _signed(self, wave: Complex) -> Complex:
        return wave.conj() if self.convention == "physical" else wave


def _centred(count: int, step: float) -> Real:
    return (np.arange(count, dtype=np.float64) - (count - 1) / 2) * step
