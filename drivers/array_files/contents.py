"""What is asked of an array file, and what it gave."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...model import InputError
from ...protocol.quoting import shown
from ..radio.values import Fields

_BYTES_PER_SAMPLE = 16
_MAX_NAMES_SHOWN = 12


@dataclass(frozen=True)
class WantedArrays:
    """The arrays to read from a file. Whatever else it holds is left unread.

    anchors: the names of which the file must hold at least one. They also find the right struct.
    max_samples: of one array, counted after decompression, so that a small file cannot fill the memory.
    """

    names: Sequence[str]
    anchors: Sequence[str]
    max_samples: int

    @property
    def max_bytes(self) -> int:
        return _BYTES_PER_SAMPLE * self.max_samples

    def is_among(self, held: Collection[str]) -> bool:
        return any(name in held for name in self.anchors)

    def among(self, held: Collection[str]) -> list[str]:
        """The wanted names that are `held`, or an InputError if no anchor is."""
        if self.is_among(held):
            return [name for name in self.names if name in held]
        listed = [shown(name) for name in sorted(held)[:_MAX_NAMES_SHOWN]]
        if len(held) > _MAX_NAMES_SHOWN:
            listed.append("...")
        lack = f"{self.anchors[0]} is missing"
        if len(self.anchors) > 1:
            lack = f"expected any of {', '.join(self.anchors)}"
        raise InputError(f"{lack}; the file holds [{', '.join(listed)}]")

    def check_size(self, name: str, shape: tuple[int, ...]) -> None:
        if math.prod(shape) > self.max_samples:
            raise InputError(f"{name} has shape {shape}, over the limit of {self.max_samples} samples")


@dataclass(frozen=True)
class ArrayFile:
    """The wanted arrays of a file.

    names: of everything that lies beside them, themselves included.
    has_pairs: whether the format lacks complex numbers, so that people write [re, im].
    """

    fields: Fields
    names: Sequence[str]
    has_pairs: bool = False

    def with_pairs_joined(self, axes: Mapping[str, int]) -> Fields:
        """The fields, where `axes` says how many each complex one has. One more, of size 2, is [re, im]."""
        fields = dict(self.fields)
        for name, count in axes.items():
            array = fields.get(name)
            if (
                self.has_pairs
                and array is not None
                and array.dtype.kind == "f"
                and array.shape[count:] == (2,)
            ):
                fields[name] = np.ascontiguousarray(array).view(np.complex128)[..., 0]
        return fields
