"""Import paths that a released manual, example or launcher shows, and whose modules have since moved.

An old name gives the very module that has the new one. No code of the project imports through them.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "isaccd.daemon.cli": "isaccd.cli.main",
    "isaccd.daemon.demo": "isaccd.simulation.scenarios.demo",
    "isaccd.daemon.demo.bench": "isaccd.simulation.scenarios.demo.bench",
    "isaccd.simulation.demo": "isaccd.simulation.scenarios.demo",
    "isaccd.simulation.demo.bench": "isaccd.simulation.scenarios.demo.bench",
    "isaccd.simulation.demo.judge": "isaccd.simulation.judge.airings",
    "isaccd.simulation.multipath": "isaccd.simulation.channel.multipath",
    "isaccd.simulation.multiport": "isaccd.simulation.hardware.multiport",
    "isaccd.simulation.ofdm": "isaccd.simulation.scenarios.ofdm",
    "isaccd.simulation.ofdm.bench": "isaccd.simulation.scenarios.ofdm.bench",
    "isaccd.simulation.ofdm.judge": "isaccd.simulation.judge.frames",
    "isaccd.simulation.pilots": "isaccd.simulation.hardware.pilots",
    "isaccd.simulation.radio": "isaccd.simulation.hardware.radio",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """An import returns whatever `sys.modules` holds under its name afterwards."""
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def forward_moved_modules() -> None:
    """It must come before Python's own finder, which would load a moved package's files a second time."""
    sys.meta_path.insert(0, _Forwarder())
