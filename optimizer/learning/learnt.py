"""What a daemon leaves to the next: its pattern, and on measured channels what it has learnt, as arrays.

None of it is believed until a measurement bears it out, and no certificate ever rests on it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...model import Complex, Stack, States
from .directions import NOMINAL_MODELS
from .observations import Observation


class FittedStack(NamedTuple):
    """What `JointFit` has found of the hardware.

    model: the index among `nominal_models` of the one that it started from.
    chains: (Nt + Nr,), each one's gain. errors: (2, L, M), each atom's gain less 1, and its offset.
    """

    model: int
    chains: Complex
    errors: Complex
    misfit: float


class Learnt(NamedTuple):
    """states: the best pattern. sensing_db: what it gave with covert beams, if it was measured to."""

    states: States
    sensing_db: float | None = None
    observations: tuple[Observation, ...] = ()
    fitted: FittedStack | None = None

    def to_arrays(self) -> dict[str, Any]:
        """docs/operating.md lists them."""
        arrays: dict[str, Any] = {"states": self.states}
        if self.sensing_db is not None:
            arrays["sensing_db"] = self.sensing_db
        if self.observations:
            columns = zip(Observation._fields, zip(*self.observations, strict=True), strict=True)
            arrays |= {f"observed_{name}": np.array(column) for name, column in columns}
        if self.fitted is not None:
            arrays |= {f"fitted_{name}": value for name, value in self.fitted._asdict().items()}
        return arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray], stack: Stack) -> "Learnt":
        """The inverse of `to_arrays`, or an InputError if they do not fit this stack."""
        assert stack.table is not None
        antennas, state_count = stack.feed.shape[1], stack.table.shape[2]

        def take(name: str, dtype: type, shape: tuple[int, ...], below: float | None = None) -> Any:
            """With `below`, the values must lie from 0 up to that."""
            array = arrays.get(name)
            if array is None or array.dtype != dtype or array.shape != shape or not np.isfinite(array).all():
                raise InputError(f"{name} is missing, or is not {shape} finite numbers of {np.dtype(dtype)}")
            if below is not None and not ((array >= 0) & (array < below)).all():
                raise InputError(f"{name} is out of range")
            return array if shape else array.item()

        learnt = Learnt(take("states", np.uint16, stack.shape, state_count))
        if "sensing_db" in arrays:
            learnt = learnt._replace(sensing_db=take("sensing_db", np.float64, ()))
        if "observed_channels" in arrays:
            count, subbands, parties = (*arrays["observed_channels"].shape, 0, 0, 0)[:3]
            columns = (
                take("observed_states", np.uint16, (count, *stack.shape), state_count),
                take("observed_travel", np.float64, (count,)).tolist(),
                take("observed_users", np.int64, (count,), parties + 1).tolist(),
                take("observed_channels", np.complex128, (count, subbands, parties, antennas)),
                take("observed_noise", np.float64, (count, parties), np.inf),
            )
            learnt = learnt._replace(observations=tuple(map(Observation, *columns)))
        if "fitted_model" in arrays:
            fitted = FittedStack(
                take("fitted_model", np.int64, (), len(NOMINAL_MODELS)),
                take("fitted_chains", np.complex128, (antennas,)),
                take("fitted_errors", np.complex128, (2, *stack.shape)),
                take("fitted_misfit", np.float64, (), 1),
            )
            learnt = learnt._replace(fitted=fitted)
        return learnt
