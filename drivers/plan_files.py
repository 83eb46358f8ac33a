"""Writing a solved plan for NumPy, MATLAB or anything that reads JSON."""

import json
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..model import Band, Plan
from ..protocol.atomic import atomic_write
from .radio.fields import plan_fields
from .radio.values import Fields

FORMAT_VERSION = 1


def write_plan(path: Path, plan: Plan, **details: float | str) -> None:
    """Write the plan, its certificate and the `details`, in the format that the suffix names."""
    fields = plan_fields(plan)
    fields |= {name: np.array(values) for name, values in fields.pop("certificate").items()}
    if not isinstance(plan.estimate, Band):  # a measurement does not say which pattern it is of
        fields["coefficients"] = plan.pattern.coefficients
    fields |= {"format_version": FORMAT_VERSION, **details}
    with atomic_write(path) as file:
        WRITERS[path.suffix.removeprefix(".")](file, fields)


def _npz(file: BinaryIO, fields: Fields) -> None:
    np.savez(file, **fields)


def _mat(file: BinaryIO, fields: Fields) -> None:
    from scipy.io import savemat

    savemat(file, fields, oned_as="column")


def _json(file: BinaryIO, fields: Fields) -> None:
    def plain(array: Any) -> Any:
        return {"re": array.real, "im": array.imag} if array.dtype.kind == "c" else array.tolist()

    file.write(json.dumps(fields, default=plain).encode() + b"\n")


WRITERS = {"npz": _npz, "mat": _mat, "json": _json}
