"""What a simulated radio measures through the stack: soundings, and effective channels in service."""

import time
from collections.abc import Callable

import numpy as np

from ...drivers.radio.values import Fields
from ...model import Complex, Geometry, Pattern, Real, Stack, States
from ...model.scenes import complex_normal
from .radio import SimulatedRadio

# Azimuth and elevation in degrees, and range in metres.
PROBES = np.array([[-25, 10, 3], [30, -20, 3], [5, -35, 3], [10, 25, 3], [-40, -25, 3], [45, 15, 3]], float)
_ROOM_PATHS = 12
# How much of the pattern before is left in a sample that was taken too early.
_UNSETTLED_SHARE = 0.2


def free_space(geometry: Geometry, probes: Real) -> Complex:
    """(P, M): the rows c with which probes receive c·G·x. A path of r wavelengths gives exp(∓j2πr)/(4πr)."""
    azimuth, elevation = np.radians(probes[:, :2].T)
    axis = np.column_stack([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)[:, None]
    atoms = np.insert(geometry.atom_positions(), 1, 0, axis=1)
    paths = np.linalg.norm((axis * probes[:, 2:] / geometry.wavelength_m)[:, None] - atoms, axis=-1)
    return np.exp((-2j if geometry.convention == "physical" else 2j) * np.pi * paths) / (4 * np.pi * paths)


def in_room(geometry: Geometry, probes: Real, echo_db: float, seed: int = 0) -> Complex:
    """The same rows in a room, whose echoes reach each probe from all round with this power together."""
    rng = np.random.default_rng([seed, 3])
    direct = free_space(geometry, probes)
    shape = (len(probes), _ROOM_PATHS)
    # ux + j·uz, uniform over the unit disc.
    cosines = np.sqrt(rng.random(shape)) * np.exp(2j * np.pi * rng.random(shape))
    paths = complex_normal(rng, *shape, 1) * geometry.steering(np.real(cosines), np.imag(cosines))
    echoes = paths.sum(axis=1)
    sizes = np.linalg.norm(direct, axis=1) / np.linalg.norm(echoes, axis=1)
    return direct + 10 ** (echo_db / 20) * sizes[:, None] * echoes


def observe(rows: Complex, noise: Real | float, samples: int, rng: np.random.Generator) -> Complex:
    """(samples, *rows.shape): noisy copies, each row of each with a common phase of its own."""
    turns = np.exp(2j * np.pi * rng.random((samples, *rows.shape[:-1], 1)))
    return turns * rows + np.sqrt(noise) * complex_normal(rng, samples, *rows.shape)


def survey_samples(
    truth: Stack,
    states: States,
    probes: Real,
    snr_db: float,
    samples: int,
    rng: np.random.Generator,
    rows: Complex | None = None,
) -> Complex:
    """(N, samples, P, Nt + Nr): a whole survey with no radio or boards. `snr_db` is that of one sample.

    `rows` are the probes' channels, if not those of isotropic antennas in free space.
    """
    seen = free_space(truth.geometry, probes) if rows is None else rows
    sides = zip(*((seen @ each.G, seen @ each.B) for each in map(truth.pattern, states)), strict=True)
    noisy = [
        observe(side, float(np.mean(np.abs(side) ** 2)) * 10 ** (-snr_db / 10), samples, rng)
        for side in map(np.array, sides)
    ]
    return np.concatenate(noisy, axis=-1).swapaxes(0, 1)


class Sounder:
    """Adds sounding to a radio, which from then on sends the channels that it is handed.

    snr_db: of one sample, on the first pattern that is sounded; the noise then stays as it is.
    unsettled: so many samples of each reply still show part of the pattern before.
    reporting: estimates carry the users' effective channels.
    """

    def __init__(
        self,
        radio: SimulatedRadio,
        latched: Callable[[], Pattern],
        probes: Real,
        snr_db: float,
        seed: int = 0,
    ) -> None:
        self.snr_db = snr_db
        self.unsettled = 0
        self.reporting = False
        self._radio = radio
        self._latched = latched
        self._rng = np.random.default_rng(seed)
        self._probes = free_space(radio.world.geometry, probes)
        self._answered: int | None = None
        self._before: Pattern | None = None
        self._noise: dict[str, Real] = {}
        self._channels: Fields = {}
        radio.on_plan.append(self._answer)
        radio.on_estimate.append(self._amend)

    def _answer(self, plan: Fields, _received_at: float) -> Fields | None:
        if "sounded_h" in plan:
            self._channels = {"h": plan["sounded_h"], "h_radius": plan["sounded_h_radius"]}
        if "sound" not in plan or plan["sound_id"] == self._answered:
            return None
        self._answered = plan["sound_id"]
        pattern = self._latched()
        before = self._before or pattern
        self._before = pattern
        if plan["sound"] == "users":
            rows = self._users()
            sides = {"tx": (pattern.G, before.G)}
        else:
            rows = self._probes
            sides = {"tx": (pattern.G, before.G), "rx": (pattern.B, before.B)}
        reply = {"type": "sounding", "sound_id": plan["sound_id"]}
        for side, (now, earlier) in sides.items():
            # On average over patterns, a row receives this much.
            power = (
                np.mean(np.abs(rows) ** 2, axis=1, keepdims=True) * np.sum(np.abs(now) ** 2) / now.shape[1]
            )
            noise = self._noise.setdefault(plan["sound"] + side, power * 10 ** (-self.snr_db / 10))
            reply[side] = observe(rows @ now, noise, plan["sound_samples"], self._rng)
            early = min(self.unsettled, plan["sound_samples"])
            unsettled = now + _UNSETTLED_SHARE * (earlier - now)
            reply[side][:early] = observe(rows @ unsettled, noise, early, self._rng)
        return reply

    def _amend(self, fields: Fields) -> None:
        fields |= self._channels
        if self.reporting and (states := (self._radio.plan or {}).get("states")) is not None:
            rows = self._users() @ self._latched().G
            noise = np.mean(np.abs(rows) ** 2, axis=1) * 10 ** (-self.snr_db / 10)
            measured = observe(rows, noise[:, None], 1, self._rng)[0]
            fields |= {"effective_h": measured, "effective_noise": noise, "effective_states": states}

    def _users(self) -> Complex:
        return self._radio.world.channels(time.monotonic())[0].conj()
