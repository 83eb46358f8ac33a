"""Simulated boards, a simulated radio and a judge, with a config that points the real daemon at them."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self, TypeVar

from ....daemon.config import Config, load_config
from ....drivers.simulated.board import SimulatedBoard
from ....model import Pattern, RunError, Stack
from ...channel.multipath import make_multipath_world
from ...channel.paper import make_world, most_drift_per_m
from ...channel.world import World
from ...hardware.pilots import Pilots
from ...hardware.radio import SimulatedRadio
from ...judge.airings import Judge
from .configs import daemon_tables, free_endpoints, write_tables
from .process import DaemonProcess

T = TypeVar("T")
Settings = Mapping[str, Any]

# Simulated boards share an interpreter with the radio and the judge, so a busy host can silence them all.
_LINK_TIMEOUT_MS = 2000


def scheme_keys(embedded: bool) -> Settings:
    """The settings that pick the scheme."""
    return {"service": {"scheme": "embedded"}} if embedded else {}


class BareBench:
    """Simulated boards and a config, with no radio. The daemon runs once `start_daemon` is called.

    settings: config keys by section, over the bench's own, such as {"control": {"lease_ms": 200}};
        "layer" is a list with one table for each of the first layers.
    on_tick: is called many times a second while the bench lets time pass, until the daemon is stopped.
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self.daemon: DaemonProcess | None = None
        self.on_tick: Callable[[], None] | None = None
        with ExitStack() as parts:
            self.folder = Path(parts.enter_context(tempfile.TemporaryDirectory(prefix="isaccd-")))
            self.config_path = self.folder / "isaccd.toml"
            self.config = self._first_config(settings or {})
            self.boards = [
                parts.enter_context(closing(SimulatedBoard(spec, spec.port)))
                for spec in self.config.layer_specs(self.config.stack())
            ]
            self._parts = parts.pop_all()

    def configure(self, settings: Settings) -> None:
        """Change keys in the config file, for the next start or reload. A value of None removes its key."""
        self._merge(settings)
        self.config = self._write()

    def start_daemon(
        self, log_format: str | None = "json", show_log: bool = False, environment: Settings | None = None
    ) -> DaemonProcess:
        """Start the daemon and wait until it is ready. Its log goes to the folder, unless it is shown."""
        self.stop_daemon()
        log = None if show_log else self.folder / "daemon.log"
        self.daemon = DaemonProcess(self.config_path, log, log_format, environment)
        self.daemon.wait_ready()
        return self.daemon

    def stop_daemon(self) -> int | None:
        """Return the daemon's exit status, if there was one."""
        daemon, self.daemon = self.daemon, None
        self.on_tick = None
        return None if daemon is None else daemon.stop()

    def run(self, seconds: float) -> None:
        """Let time pass. A daemon or radio that ends meanwhile raises a RunError."""
        end = time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, 0.05))
            if self.on_tick is not None:
                self.on_tick()
            self._check()

    def wait_until(self, condition: Callable[[], T], timeout_s: float = 30.0) -> T:
        """Return the first truthy value of `condition()`, or raise a RunError."""
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            if time.monotonic() > deadline:
                raise RunError(f"gave up after {timeout_s:g} s{self._why_waiting()}")
            self.run(0.005)
        return value

    def close(self) -> None:
        with self._parts:
            self.stop_daemon()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check(self) -> None:
        if self.daemon is not None:
            self.daemon.check()

    def _why_waiting(self) -> str:
        return ""

    def _first_config(self, settings: Settings) -> Config:
        csi, plans = free_endpoints()
        self._tables: dict[str, dict[str, Any]] = {
            "radio": {"csi": csi, "plans": plans},
            "control": {"lease_ms": 100, "link_timeout_ms": _LINK_TIMEOUT_MS},
            "daemon": {"state_dir": self.folder / "state"},
        }
        layers = settings.get("surface", {}).get("layers", Config().surface.layers)
        self._layers = [{"driver": "native", "port": self.folder / f"layer{i + 1}"} for i in range(layers)]
        self._merge(settings)
        return self._write()

    def _merge(self, settings: Settings) -> None:
        for name, table in settings.items():
            if name == "layer":
                for keys, changes in zip(self._layers, table, strict=False):
                    keys.update(changes)
            else:
                self._tables.setdefault(name, {}).update(table)

    def _write(self) -> Config:
        write_tables(self.config_path, daemon_tables(self._tables, self._layers))
        return load_config(self.config_path)


class Bench(BareBench):
    """A bench with a simulated radio and a judge. Boards and radio run from the start, in this process.

    true_stack: what the hardware really is; by default what the config says.
    rows, snr_db: of the radio's measurements, if the settings have estimates = "measured". The people
        then stand in multipath: in `scene`, or else in the street of this seed.
    judged: False spares the radio's thread the judging.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        true_stack: Stack | None = None,
        seed: int = 0,
        users: int = 3,
        wardens: int = 2,
        speed_m_s: float = 1.0,
        rate_hz: float = 50.0,
        judged: bool = True,
        rows: int = 48,
        snr_db: float = 35.0,
        scene: World | None = None,
    ) -> None:
        super().__init__(settings)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            config = self.config
            pilots = None
            if config.measured:
                pilots = Pilots(config.bandwidth_hz, rows, snr_db)
                world = scene or make_multipath_world(config.geometry(), seed, users, wardens)
                world = world.walking(speed_m_s, time.monotonic())
            else:
                world = make_world(config.geometry(), seed, users, wardens, speed_m_s, time.monotonic())
                drift_per_s = round(most_drift_per_m(config.geometry()) * speed_m_s, 4)
                self._tables.setdefault("uncertainty", {}).setdefault("drift_per_s", drift_per_s)
            self.config = config = self._write()
            stack = config.stack()
            self.judge = Judge(true_stack or stack, self.boards, config.make_service(), stack.codes, pilots)
            self.radio = SimulatedRadio(
                config.radio.csi,
                config.radio.plans,
                world,
                rate_hz,
                config.uncertainty.csi_error,
                seed,
                pilots,
                self.latched,
            )
            self._parts.callback(self.radio.close)
            if judged:
                self.radio.on_airing.append(self.judge.judge)
            on_failure.pop_all()

    def configure(self, settings: Settings) -> None:
        super().configure(settings)
        self.judge.service = self.config.make_service()
        self.judge.codes = self.config.stack().codes

    def latched(self) -> Pattern:
        """The true stack in the states that the boards hold now."""
        return self.judge.pattern([board.codes for board in self.boards])

    def _check(self) -> None:
        self.radio.check()
        super()._check()

    def _why_waiting(self) -> str:
        return f"; the last plan's reason: {(self.radio.plan or {}).get('reason')}"
