"""The raw measurements of a stack, as they are kept on disk."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Complex, Geometry, InputError, Real, Stack, States
from ...protocol.atomic import atomic_write
from ...protocol.text import naming, read_bytes
from .archive import MAX_BYTES, Archive, pack
from .file import geometry_header, read_geometry

_KIND = "isaccd measurements"
_VERSION = 2


@dataclass(frozen=True, eq=False)
class Survey:
    """N patterns, each seen R times in a row by P probes.

    probes: (P, 3), azimuth and elevation in degrees and range in metres.
    codes: (N, L, M), as sent to the boards, so that the fit can be redone with another cell table.
    samples: (N, R, P, Nt + Nr), each probe's row of G and then of B, as the radio reported them.
    probe_gain_dbi: the first probe's gain towards the stack. The others are measured against it.
    """

    geometry: Geometry
    probes: Real
    codes: States
    samples: Complex
    probe_gain_dbi: float = 0.0

    @staticmethod
    def empty(geometry: Geometry, probes: Real, samples: int) -> "Survey":
        antennas = geometry.tx_antennas + geometry.rx_antennas
        codes = np.empty((0, geometry.layers, geometry.atom_count), np.uint16)
        return Survey(geometry, probes, codes, np.empty((0, samples, len(probes), antennas), np.complex128))

    def __len__(self) -> int:
        return len(self.codes)

    def extended(self, codes: States, samples: Complex) -> "Survey":
        return replace(
            self, codes=np.concatenate([self.codes, codes]), samples=np.concatenate([self.samples, samples])
        )

    def states(self, stack: Stack) -> States:
        """(N, L, M): the patterns as indices into this stack's table."""
        assert stack.codes is not None
        states = np.empty_like(self.codes)
        for layer, codes in enumerate(stack.codes):
            known, first = np.unique(codes, return_index=True)
            sent = self.codes[:, layer]
            if len(unknown := np.setdiff1d(sent, known)):
                raise InputError(
                    f"layer {layer + 1} was measured with code {unknown[0]}, which is not among its states; "
                    "use the cell table or phase_bits of that run"
                )
            states[:, layer] = first[np.searchsorted(known, sent)]
        return states


def save_survey(survey: Survey, path: Path) -> None:
    arrays: dict[str, Any] = {"probes": survey.probes, "codes": survey.codes, "samples": survey.samples}
    arrays["probe_gain_dbi"] = np.float64(survey.probe_gain_dbi)
    with atomic_write(path) as file:
        file.write(pack(_KIND, _VERSION, {"geometry": geometry_header(survey.geometry)}, arrays))


def load_survey(path: Path) -> Survey:
    """Read what `save_survey` wrote. Version 1 has no probe gain, which is then 0 dBi."""
    data = read_bytes(path, MAX_BYTES)
    with naming(path):
        archive = Archive(data, _KIND, _VERSION)
        geometry = read_geometry(archive)
        probes = archive.array("probes", np.float64, -1, 3)
        codes = archive.array("codes", np.uint16, -1, geometry.layers, geometry.atom_count)
        antennas = geometry.tx_antennas + geometry.rx_antennas
        samples = archive.array("samples", np.complex128, len(codes), -1, len(probes), antennas)
        gain_dbi = float(archive.array("probe_gain_dbi", np.float64)) if archive.version > 1 else 0.0
    return Survey(geometry, probes, codes, samples, gain_dbi)
