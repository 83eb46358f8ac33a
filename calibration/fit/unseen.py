"""Errors that no number of patterns reveals, because the probes look at the stack from few directions.

Their size is measured where the probes do look, and taken to be alike elsewhere.
"""

from dataclasses import dataclass

import numpy as np

from ...model import Complex, Real
from ...model.scenes import complex_normal
from .network.entries import probe_inverse
from .network.newton import NetworkFit
from .nominal import NominalModel


@dataclass(frozen=True, eq=False)
class RoomEchoes:
    """The room multiplies each probe's channel by 1 + e. The mean e passes for an error of the outer layer.

    level: the rms of e. samples: how many independent values that rests on; infinite if it was stated.
    probes: how many stand apart. planes: (M, ·), an orthonormal basis of a change of gain or direction.
    """

    level: float
    samples: float
    probes: int
    planes: Real

    def draw(self, rng: np.random.Generator) -> Complex:
        """(M,): the outer layer's relative error. The first probe alone sets its gain and direction."""
        echoes = (
            self.level * _rms_ratio(self.samples, rng) * complex_normal(rng, self.probes, len(self.planes))
        )
        mean = echoes.mean(axis=0)
        return mean + self.planes @ (self.planes.T @ (echoes[0] - mean))


@dataclass(frozen=True, eq=False)
class Leakage:
    """What passes round the stack, of which the probes see P directions out of M.

    seen: (P, Nt + Nr), relative to `scales` (Nt + Nr,), the rms entries of G and B.
    unseen: (M, M), the projection on all other directions.
    """

    seen: Complex
    scales: Real
    unseen: Complex
    tx_antennas: int

    @property
    def level(self) -> float:
        return float(np.sqrt(np.mean(np.abs(self.seen) ** 2)))

    def draw(self, rng: np.random.Generator) -> Complex:
        """(M, Nt + Nr). Half of its power leaves the antennas as the seen part does, and half in any way."""
        sides = []
        for seen in np.split(self.seen, [self.tx_antennas], axis=1):
            probes, antennas = seen.shape
            alike = complex_normal(rng, len(self.unseen), probes) @ seen / np.sqrt(probes)
            anyhow = complex_normal(rng, len(self.unseen), antennas) * np.sqrt(np.mean(np.abs(seen) ** 2))
            sides.append(_rms_ratio(seen.size, rng) * (alike + anyhow) / np.sqrt(2))
        return self.unseen @ np.hstack(sides) * self.scales


def room_echoes(nominal: NominalModel, richer: NetworkFit | None, stated_db: float | None) -> RoomEchoes:
    """From the differences between probes. One probe shows none, so there it is an upper estimate."""
    probes, atoms = nominal.rows.shape
    apart = round(np.trace(nominal.rows @ probe_inverse(nominal.rows)).real)
    places = np.column_stack([np.ones(atoms), nominal.stack.geometry.atom_positions()])
    planes = np.linalg.qr(places[:, places.any(axis=0)])[0]
    level = 0.0
    if apart == 1 and stated_db is None:
        # Echoes ripple the amplitude as much as the phase. All of the outer layer's ripple may be theirs.
        gains = nominal.corrections.gains[-1][~nominal.corrections.stuck[-1]]
        level = float(np.sqrt(2) * np.std(np.log(np.abs(gains))))
    elif apart > 1 and richer is not None and "echoes" in richer.effects:
        # The probes' own gains and directions have taken up a part of each echo.
        free = (apart - 1) * max(atoms - planes.shape[1], 1)
        level = float(np.linalg.norm(richer.parameters("echoes")) * np.sqrt(apart / probes / free))
    if stated_db is not None and 10 ** (stated_db / 20) > level:
        return RoomEchoes(10 ** (stated_db / 20), np.inf, apart, planes)
    # Echoes come from directions, so neighbouring atoms see much the same.
    return RoomEchoes(level, max(apart - 1, 1) * atoms / 2, apart, planes)


def leakage(nominal: NominalModel, richer: NetworkFit | None) -> Leakage | None:
    """The leakage that the fit found at the probes, and the directions in which none of them looks."""
    if richer is None or "leakage" not in richer.effects:
        return None
    probes, atoms = nominal.rows.shape
    unseen = np.eye(atoms) - probe_inverse(nominal.rows) @ nominal.rows
    seen = richer.parameters("leakage").reshape(probes, -1)
    return Leakage(seen, nominal.field_scales, unseen, nominal.stack.geometry.tx_antennas)


def _rms_ratio(samples: float, rng: np.random.Generator) -> float:
    """A draw of the true rms over its estimate from n complex samples: √(n/g), with g ~ Gamma(n)."""
    return 1.0 if np.isinf(samples) else float(np.sqrt(samples / rng.gamma(samples)))
