"""The paper's scenes: users and targets on a disc below the base station."""

from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import Complex, Real
from .estimate import Estimate, make_estimate
from .stack.geometry import Geometry


@dataclass(frozen=True)
class Site:
    """The base station stands at (0, 0, height), facing +y. Everyone else is on the ground."""

    height_m: float = 15.0
    centre_m: tuple[float, float] = (20.0, 20.0)
    radius_m: float = 20.0
    path_loss_exponent: float = 2.5
    rician_factor: float = 10.0

    def positions(self, rng: np.random.Generator, count: int) -> Real:
        """(count, 2): x and y, uniform on the disc."""
        area, turn = rng.random((count, 2)).T
        offset = self.radius_m * np.sqrt(area) * np.exp(2j * np.pi * turn)
        return np.column_stack([offset.real, offset.imag]) + self.centre_m

    def amplitude(self, geometry: Geometry, distance_m: Real) -> Real:
        """The amplitude gain from one atom to a point at this distance."""
        return geometry.wavelength_m / (4 * np.pi) * distance_m ** (-self.path_loss_exponent / 2)

    def line_of_sight(self, geometry: Geometry, positions: Real) -> Complex:
        """(N, M): the channels of targets at `positions`."""
        distance = np.sqrt((positions**2).sum(axis=1) + self.height_m**2)
        steering = geometry.steering(positions[:, 0] / distance, -self.height_m / distance)
        return self.amplitude(geometry, distance)[:, None] * steering

    def rician(self, geometry: Geometry, positions: Real, scatter: Complex) -> Complex:
        """(N, M): the channels of users at `positions`, given their `scattering`."""
        direct = self.line_of_sight(geometry, positions)
        kappa = self.rician_factor
        return (np.sqrt(kappa) * direct + np.abs(direct) * scatter) / np.sqrt(kappa + 1)


PAPER_SITE = Site()


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Independent CN(0, 1) samples."""
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] / np.sqrt(2)


def scattering(geometry: Geometry, rng: np.random.Generator, count: int) -> Complex:
    """(count, M): unit-power fading whose correlation between two atoms is sinc(2·distance/λ)."""
    atoms = geometry.atom_positions()
    eigenvalues, axes = np.linalg.eigh(np.sinc(2 * np.linalg.norm(atoms[:, None] - atoms[None], axis=-1)))
    # The symmetric root is unique, so a seed gives the same scene with any LAPACK.
    root = (axes * np.sqrt(np.maximum(eigenvalues, 0))) @ axes.T
    return complex_normal(rng, count, len(atoms)) @ root


def random_scene(
    geometry: Geometry,
    seed: int,
    users: int = 3,
    targets: int = 2,
    csi_error: float = 1e-3,
    site: Site = PAPER_SITE,
) -> Estimate:
    """A seeded scene. More users, targets or atoms leave everyone else where they were."""
    for_users, for_targets, for_fading = np.random.default_rng(seed).spawn(3)
    h = site.rician(geometry, site.positions(for_users, users), scattering(geometry, for_fading, users))
    a = site.line_of_sight(geometry, site.positions(for_targets, targets))
    return make_estimate(h, a, csi_error=csi_error, convention="paper")
