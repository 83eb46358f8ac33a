"""Propagation matrices that were measured or simulated in full, in place of the formula."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...drivers.array_files import WantedArrays, read_arrays
from ...drivers.radio.doubts import near_misses
from ...model import Complex, Geometry, InputError
from ...model.limits import MAX_ANTENNAS
from ...protocol.quoting import shown
from ...protocol.text import naming
from ..fit.corrections import FEED_HOPS, hop_ends, hop_names
from ..sounding.reports import reported

# Enough room for a matrix of the wrong shape to be refused for its shape.
_SPARE_SAMPLES = 2**17


def read_matrices(
    path: Path, geometry: Geometry, warn: Callable[[str], None] = warnings.warn
) -> dict[str, Complex]:
    """From an array file with any of the hops by name, each as (to, from). `between` stands for all gaps."""
    hops = hop_names(geometry)
    known = (*hops, "between")
    atoms = geometry.atom_count
    file = read_arrays(path, WantedArrays(known, known, _SPARE_SAMPLES + atoms * max(atoms, MAX_ANTENNAS)))
    given = file.with_pairs_joined(dict.fromkeys(known, 2))
    others = [name for name in file.names if name not in known]
    matrices = {}
    with naming(path):
        # The hop that was meant would silently keep the formula.
        for name in others:
            if re.fullmatch(r"to_layer_\d+", name):
                raise InputError(f"this stack has no hop {name}; expected any of {', '.join(known)}")
        for name, meant in near_misses(others, given, known).items():
            raise InputError(f"{shown(name)} is no hop; name it {meant} if it is that, or leave it out")
        for hop, name in enumerate(hops):
            key = "between" if hop >= FEED_HOPS and name not in given else name
            if key in given:
                matrix = reported(given, key, (atoms, len(hop_ends(geometry, hop)[0])))
                if matrix.dtype.kind != "c" or np.linalg.matrix_rank(matrix) < min(matrix.shape[1], 2):
                    raise InputError(f"{key} must be complex, and of a rank that can carry a wave")
                matrices[name] = matrix.astype(np.complex128)
    if others:
        warn(f"{path}: {shown(others)} left unread, being none of {', '.join(known)}")
    return matrices
