"""The one world of every simulation: who is there, and the channel from the stack to each of them.

Channels are in the physical convention: a party whose channel is c (M,) receives cᵀ·G·x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ...model import Complex, Geometry, Pattern, Real
from ...model.scenes import complex_normal

# How much of its radius a per-atom estimate's error uses.
_ERROR_SHARE = 0.999


class Link(Protocol):
    """The way from the stack to one person: traced paths, a walk through a room, or the paper's circle."""

    @property
    def speed_m_s(self) -> float: ...

    def channel(self, geometry: Geometry, at: float, offsets_hz: Real) -> Complex:
        """(F, M): c at the time `at`, at these offsets from the carrier."""
        ...

    def direction_cosines(self, at: float) -> Real:
        """(2,): ux and uz of the direct path, or else of the strongest one."""
        ...

    def range_m(self, at: float) -> float:
        """The length of that path."""
        ...

    def walking(self, speed_m_s: float, since: float) -> Self:
        """The same person, who changes speed at the time `since`."""
        ...

    def beside(self, steps: int) -> Self:
        """An antenna so many steps from this person's, each step wide enough for a different channel."""
        ...


class Clutter(NamedTuple):
    """Paths that leave the stack and return to it from things that stand still.

    gain, delay_s: (P,), for the round trip. outward, inward: (P, 2), direction cosines at the stack.
    """

    gain: Complex
    outward: Real
    inward: Real
    delay_s: Real

    def echo(self, geometry: Geometry, pattern: Pattern, offsets_hz: Real) -> Complex:
        """(F, Nr, Nt): Σ gain·exp(−j2π·offset·delay)·Bᵀ·s(inward)·s(outward)ᵀ·G."""
        leaving = plane_waves(geometry, self.outward) @ pattern.G
        returning = plane_waves(geometry, self.inward) @ pattern.B
        weights = self.gain * np.exp(-2j * np.pi * np.outer(offsets_hz, self.delay_s))
        return (weights[:, None] * returning.T) @ leaving


@dataclass(frozen=True, eq=False)
class World:
    """The first `users` links lead to users, and the others to wardens, who are the radar's targets.

    bystanders: people who give an echo, but are neither served nor hidden from.
    draw: makes another world of this kind from a seed and the numbers of users and wardens, if it is random.
    """

    geometry: Geometry
    links: tuple[Link, ...]
    users: int
    clutter: Clutter | None = None
    bystanders: tuple[Link, ...] = ()
    draw: Callable[[Geometry, int, int, int], "World"] | None = None

    @property
    def wardens(self) -> int:
        return len(self.links) - self.users

    @property
    def speed_m_s(self) -> float:
        return max((link.speed_m_s for link in (*self.links, *self.bystanders)), default=0.0)

    @property
    def separation_deg(self) -> float:
        """The least angle between a user's direction and a warden's, at the time 0."""
        return separation_deg(self.links[: self.users], self.links[self.users :])

    def band_channels(self, at: float, offsets_hz: Real) -> Complex:
        """(F, K + Q, M): everyone's c at these offsets from the carrier."""
        return channels_of(self.links, self.geometry, at, offsets_hz)

    def channels(self, at: float) -> tuple[Complex, Complex]:
        """The true h (K, M) and a (Q, M) at the carrier. A receiver gets hᴴ·G·x in either convention."""
        rows = self.band_channels(at, np.zeros(1))[0].conj()
        return rows[: self.users], rows[self.users :]

    def measure(self, at: float, csi_error: float, rng: np.random.Generator) -> dict[str, Complex]:
        """h and a as a radio sends them per atom, each row off by nearly the whole relative radius."""
        rows = np.vstack(self.channels(at))
        error = complex_normal(rng, *rows.shape)
        # The radius is ε·‖estimate‖, and an error of ε/(1 + ε)·‖truth‖ is within it in every direction.
        size = _ERROR_SHARE * csi_error / (1 + csi_error) * np.linalg.norm(rows, axis=1)
        rows = rows + error * (size / np.linalg.norm(error, axis=1))[:, None]
        if self.geometry.convention == "physical":
            rows = rows.conj()
        return {"h": rows[: self.users], "a": rows[self.users :]}

    def walking(self, speed_m_s: float, since: float = 0.0) -> "World":
        return replace(self, links=tuple(link.walking(speed_m_s, since) for link in self.links))

    def with_link(self, index: int, link: Link) -> "World":
        return replace(self, links=(*self.links[:index], link, *self.links[index + 1 :]))


def channels_of(links: tuple[Link, ...], geometry: Geometry, at: float, offsets_hz: Real) -> Complex:
    """(F, len(links), M)."""
    if not links:
        return np.zeros((len(offsets_hz), 0, geometry.atom_count), np.complex128)
    return np.stack([link.channel(geometry, at, offsets_hz) for link in links], axis=1)


def plane_waves(geometry: Geometry, cosines: Real) -> Complex:
    """(P, M): s = exp(j2π(x·ux + z·uz)) across the atoms, for each of the directions (P, 2)."""
    return np.exp(2j * np.pi * cosines @ geometry.atom_positions().T)


def separation_deg(users: tuple[Link, ...], wardens: tuple[Link, ...], at: float = 0.0) -> float:
    """The least angle between a direction of the ones and a direction of the others."""

    def heading(link: Link) -> Real:
        cosines = link.direction_cosines(at)
        return np.append(cosines, np.sqrt(max(1 - cosines @ cosines, 0.0)))

    nearest = max((heading(user) @ heading(warden) for user in users for warden in wardens), default=-1.0)
    return float(np.degrees(np.arccos(min(nearest, 1.0))))
