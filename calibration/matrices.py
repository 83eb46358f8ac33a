"""Propagation matrices that were measured or simulated in full, in place of the formula."""

from pathlib import Path

import numpy as np

from ..drivers.text import read_bytes
from ..model import Complex, Geometry, InputError
from .archive import MAX_BYTES, unpack
from .corrections import hop_ends, hop_names
from .reports import reported


def read_matrices(path: Path, geometry: Geometry) -> dict[str, Complex]:
    """From an .npz file with any of the hops by name, each as (to, from). `between` stands for all gaps."""
    data, names, matrices = read_bytes(path, MAX_BYTES), hop_names(geometry), {}
    try:
        given = unpack(data, "an .npz file")
        if not given or set(given) - {*names, "between"}:
            raise InputError(f"it holds {sorted(given)}, expected any of {', '.join(names)} and between")
        for hop, name in enumerate(names):
            key = "between" if hop >= 2 and name not in given else name
            if key in given:
                matrix = reported(given, key, (geometry.atom_count, len(hop_ends(geometry, hop)[0])))
                if matrix.dtype.kind != "c" or np.linalg.matrix_rank(matrix) < min(matrix.shape[1], 2):
                    raise InputError(f"{key} must be complex, and of a rank that can carry a wave")
                matrices[name] = matrix.astype(np.complex128)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return matrices
