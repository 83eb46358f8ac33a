"""A site's radio with no daemon and no users: for the bench's measurements, and for the radar alone."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import Pattern, States
from ...sdr.arrays import Complex
from ...sdr.bench import capture_the_room
from ...sdr.ofdm.front_end import Slot
from ...sdr.radar.capture import capture_bytes
from ..hardware.air import Air
from ..sites.lab import Files, Lab

_SWEEPS = 2


class BenchFrontEnd:
    """A device on the simulated air under one pattern. Its clock moves only with `wait`."""

    def __init__(self, air: Air, pattern: Pattern) -> None:
        self.air = air
        self.pattern = pattern
        self.now = 0.0

    def wait(self, seconds: float) -> None:
        self.now += seconds

    def schedule(self) -> Slot:
        return Slot(round(self.now * 1e9), self.now)

    def exchange(self, burst: Complex, slot: Slot, listen: int) -> Complex:
        return self.air.carry(burst, self.pattern, slot.latest_start, listen).radar


def emptied(lab: Lab) -> Air:
    """The site's air, in which nobody gives an echo or casts a shadow."""
    assert lab.room is not None
    people = tuple(replace(person, cross_section_m2=0.0) for person in lab.room.people)
    world = replace(lab.room, people=people).world(lab.world.geometry, lab.world.users, lab.world.wardens)
    return Air(world, 0 * lab.cross_sections_m2, lab.air().hardware, lab.seed)


def with_capture(files: Files, states: States, path: Path) -> Files:
    """The site as an operator leaves it who has captured its empty room under this pattern.

    The radio has been started again since, so its chains have other phases than in the capture.
    """
    lab = files.lab()
    front_end = BenchFrontEnd(emptied(lab), lab.stack.pattern(states))
    capture = capture_the_room(lab.settings, front_end, states, front_end.wait)
    rng = np.random.default_rng(lab.seed)
    rows, columns = (np.exp(2j * np.pi * rng.random(count)) for count in capture.channel.shape[1:])
    path.write_bytes(
        capture_bytes(capture._replace(channel=capture.channel * np.outer(rows, columns)), lab.settings)
    )
    return files.changed({"site.radar.empty_room": str(path), "config.control.pattern": states.tolist()})


def focused_states(lab: Lab, at: float = 0.0) -> States:
    """A pattern that lights the first target and hears it well, by coordinate ascent on the true stack."""
    assert lab.stack.table is not None
    channel = lab.world.links[lab.world.users].channel(lab.world.geometry, at, np.zeros(1))

    def echo(states: States) -> float:
        pattern = lab.stack.pattern(states)
        return float(np.linalg.norm(channel @ pattern.G) * np.linalg.norm(channel @ pattern.B))

    states = np.zeros(lab.stack.shape, np.uint16)
    for atom in list(np.ndindex(states.shape)) * _SWEEPS:
        echoes = []
        for state in range(lab.stack.table.shape[2]):
            states[atom] = state
            echoes.append(echo(states))
        states[atom] = np.argmax(echoes)
    return states
