"""Values whose arrays cannot change, so that nothing which was worked out from them can go stale."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..kernels.arrays import cannot_change, frozen


@dataclass(frozen=True, eq=False)
class Sealed:
    """A frozen dataclass that keeps read-only copies of the arrays that it is given."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and not cannot_change(value):
                vars(self)[name] = frozen(value, value.dtype)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """numpy makes a copied or unpickled array writable, so a copy goes through the constructor too."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))
