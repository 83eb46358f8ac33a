"""A site with a config: all that a rehearsal needs, checked before anything runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon.config import Config
from ...daemon.config.config import config_of
from ...daemon.loop.setup import Setup
from ...daemon.printable import encodable
from ...errors import InputError
from ...model import Geometry, Real, Stack, ideal_stack, watts
from ...protocol.toml_file import read_toml
from ...sdr.radar.gates import farthest_m
from ...sdr.settings import Settings
from ..channel.room import Room
from ..channel.traced import read_traced_worlds
from ..channel.world import World
from ..hardware.air import Air
from ..hardware.budget import BudgetPilots
from ..hardware.multiport import NetworkFlaws, flawed_stack
from ..hardware.radio import Timing
from ..scenarios.rehearsal import Rehearsal
from ..scenarios.sampled import SampledRehearsal
from .changes import Changes, changed
from .layout import lay_out, route_of
from .radio_settings import beyond_the_device, hardware_of, radio_settings
from .site_file import SiteFile, read_site

# A flawed stack is one dense system of twice so many ports.
_MOST_FLAWED_ATOMS = 1024
# The radar learns a new pattern's background from so many frames.
_FRAMES_FOR_A_BACKGROUND = 4
# About what its work on one measurement takes.
_RADAR_WORK_S = 0.03


@dataclass(frozen=True)
class Files:
    """A site and a config as they were read, with changes to their keys."""

    site_path: Path
    config_path: Path
    site: Mapping[str, Any]
    config: Mapping[str, Any]
    changes: Changes = field(default_factory=dict)

    @staticmethod
    def read(site: str | Path, config: str | Path | None = None) -> "Files":
        """With no config, that of NAME.toml is NAME.isaccd.toml beside it."""
        site = Path(site)
        site_document = _read_toml(site)
        if config is None and not (config := site.with_suffix(".isaccd.toml")).exists():
            raise InputError(f"{site} has no {config.name} beside it: name the daemon's config")
        return Files(site, Path(config), site_document, _read_toml(Path(config)))

    def changed(self, changes: Changes) -> "Files":
        return replace(self, changes={**self.changes, **changes})

    def lab(self) -> "Lab":
        """Or an InputError that names the file and the key, or the person, that is at fault."""
        source = encodable(str(self.site_path))
        site = read_site(changed(self.site, "site", self.changes), source, self.site_path.absolute().parent)
        config = config_of(changed(self.config, "config", self.changes), self.config_path)
        if not config.measured:
            raise InputError(f'{config.source}: a site\'s radio needs [radio] estimates = "measured"')
        config.layer_specs(Setup.of(config).stack)
        try:
            return Lab(site, config)
        except InputError as error:
            raise InputError("\n".join(f"{source}: {line}" for line in str(error).split("\n"))) from error


class Lab:
    """stack: the true one. room: None for ray-traced paths. settings: the OFDM radio's.

    built: another true stack than the site's, for a baseline.
    """

    def __init__(self, site: SiteFile, config: Config, built: Stack | None = None) -> None:
        self.site, self.config, self.seed = site, config, site.run.seed
        geometry = replace(config.geometry(), convention="physical", propagation_model="passive")
        self.room: Room | None = None
        self.world, self.cross_sections_m2 = self._populate(built.geometry if built else geometry)
        self.settings: Settings = radio_settings(site, config, self.world)
        if faults := beyond_the_device(site, config, self.settings) + self._out_of_reach():
            raise InputError("\n".join(faults))
        config.make_service().min_rates(self.world.users)
        self.stack = built or self._true_stack(geometry)

    def air(self) -> Air:
        """A new one, with the same chains each time."""
        return Air(self.world, self.cross_sections_m2, hardware_of(self.site, self.settings), self.seed)

    def pilots(self) -> BudgetPilots:
        settings = self.settings
        return BudgetPilots.of(
            self.air(),
            settings.frame,
            wardens="stand-ins" if settings.stand_ins else "echoes",
            pilot_w=watts(settings.radio.pilot_dbm),
            embedded=self.config.embedded,
            sees_the_still=not settings.subtracts or settings.radar.empty_room is not None,
        )

    def rehearsal(self) -> Rehearsal:
        """At the site's level of detail, ready to run."""
        radio = self.settings.radio
        rate_hz = min(radio.measurements_per_s, radio.frames_per_s)
        parts = self.config, self.world, self.stack, self.pilots(), rate_hz, self.seed
        frame_s = 1 / radio.frames_per_s
        # A measurement waits for the radar and the reports, and its plan for the next frame.
        delay_s = max(radio.report_wait_ms * self.config.embedded / 1e3, _RADAR_WORK_S)
        delay_s += radio.lead_ms / 1e3 + frame_s / 2
        new_pattern_s = (_FRAMES_FOR_A_BACKGROUND - 0.5) * frame_s, frame_s
        timing = Timing(True, delay_s, new_pattern_s)
        if self.site.run.level == "samples":
            return SampledRehearsal(*parts, timing=timing, settings=self.settings, air=self.air())
        return Rehearsal(*parts, timing=timing)

    def _populate(self, geometry: Geometry) -> tuple[World, Real]:
        site = self.site
        if (traced := site.traced) is None:
            self.room = lay_out(site, geometry, self.seed)
            sections_m2 = [keys.cross_section_m2 for keys in (*site.target, *site.bystander)]
            return self.room.world(geometry, len(site.user), len(site.target)), np.array(sections_m2)
        worlds = read_traced_worlds(traced.file, geometry, traced.users)
        if traced.scene >= len(worlds):
            raise InputError(
                f"[traced] scene = {traced.scene}, but the file has the scenes 0 to {len(worlds) - 1}"
            )
        world = worlds[traced.scene].walking(traced.speed_m_s)
        return world, np.full(world.wardens, traced.cross_section_m2)

    def _out_of_reach(self) -> list[str]:
        frame = self.settings.frame
        ranges_m = [link.range_m(0.0) for link in self.world.links[self.world.users :]]
        if self.room is not None:
            ranges_m = [
                np.linalg.norm(route_of(keys) - self.room.stack_m, axis=1).max() for keys in self.site.target
            ]
        return [
            f"target {q} is up to {range_m:.0f} m away, beyond the {farthest_m(frame):.0f} m that [frame] "
            f"cyclic_prefix = {frame.cyclic_prefix} holds at this sample rate"
            for q, range_m in enumerate(ranges_m, 1)
            if range_m > farthest_m(frame)
        ]

    def _true_stack(self, geometry: Geometry) -> Stack:
        """A calibration is the best knowledge of a real stack that there is."""
        config, keys = self.config, self.site.stack
        if config.calibration is not None:
            return config.stack()
        if not keys.flawed:
            return ideal_stack(geometry, config.phase_bits)
        if (atoms := geometry.layers * geometry.atom_count) > _MOST_FLAWED_ATOMS:
            raise InputError(
                f"the flaws of {atoms} atoms are too many to simulate, over {_MOST_FLAWED_ATOMS}: "
                "set [stack] flawed = false"
            )
        return flawed_stack(geometry, config.phase_bits, self.seed, NetworkFlaws(loss_db=keys.loss_db))


def _read_toml(path: Path) -> dict[str, Any]:
    return read_toml(path, encodable(str(path)))
