"""Controller for stacked intelligent metasurfaces: sensing with certified covert communication.

The names in `__all__` are the library's stable interface, which docs/python.md describes. They load on
first use, because the command line must set up BLAS before numpy is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError
from .forwarding import forward_moved_modules

if TYPE_CHECKING:
    from .calibration.store.file import load_calibration
    from .daemon.config import load_config, load_stack
    from .daemon.config.estimates import load_estimate
    from .daemon.recording.export import export_recording
    from .daemon.recording.plans import read_recording
    from .model import Beams, Geometry, Plan, Service, certify, ideal_stack, make_estimate
    from .model.scenes import random_scene
    from .optimizer.baselines import solve_baseline
    from .optimizer.methods import solve, solve_measured
    from .sdr.client import RadioClient

__version__ = "0.1.0"

forward_moved_modules()

__all__ = [
    "Beams",
    "Geometry",
    "InputError",
    "Plan",
    "RadioClient",
    "RunError",
    "Service",
    "certify",
    "export_recording",
    "ideal_stack",
    "load_calibration",
    "load_config",
    "load_estimate",
    "load_stack",
    "make_estimate",
    "random_scene",
    "read_recording",
    "solve",
    "solve_baseline",
    "solve_measured",
]

# The module of each name that is not in `.model`.
_HOMES = {
    "RadioClient": ".sdr.client",
    "export_recording": ".daemon.recording.export",
    "load_calibration": ".calibration.store.file",
    "load_config": ".daemon.config",
    "load_estimate": ".daemon.config.estimates",
    "load_stack": ".daemon.config",
    "random_scene": ".model.scenes",
    "read_recording": ".daemon.recording.plans",
    "solve": ".optimizer.methods",
    "solve_baseline": ".optimizer.baselines",
    "solve_measured": ".optimizer.methods",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".model"), __name__), name)


def __dir__() -> list[str]:
    """The public names, loaded or not, and none of this module's own helpers."""
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
