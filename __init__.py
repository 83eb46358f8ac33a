"""Controller for stacked intelligent metasurfaces: sensing with certified covert communication.

The names in `__all__` are the library's stable interface. They load on first use, because the
command line must set up BLAS before numpy is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, RunError

if TYPE_CHECKING:
    from .daemon.config import load_stack
    from .model import Beams, Geometry, Plan, Service, certify, ideal_stack, make_estimate
    from .model.scenes import random_scene
    from .optimizer.baselines import solve_baseline
    from .optimizer.methods import solve
    from .sdr.client import RadioClient

__version__ = "0.1.0"

__all__ = [
    "Beams",
    "Geometry",
    "InputError",
    "Plan",
    "RadioClient",
    "RunError",
    "Service",
    "certify",
    "ideal_stack",
    "load_stack",
    "make_estimate",
    "random_scene",
    "solve",
    "solve_baseline",
]

_HOMES = {
    "RadioClient": ".sdr.client",
    "load_stack": ".daemon.config",
    "random_scene": ".model.scenes",
    "solve": ".optimizer.methods",
    "solve_baseline": ".optimizer.baselines",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".model"), __name__), name)
