"""The calibration file: measured cells, measured propagation and the over-the-air fit, each optional."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ...model import Complex, Geometry, InputError, Stack, ideal_stack
from ...model.limits import MAX_ATOMS, MAX_LAYERS
from ...model.stack.geometry import Convention
from ...protocol.atomic import atomic_write
from ...protocol.text import naming, read_bytes
from ..cells.table import CellTable, stack_table
from ..fit.corrections import StackFit, hop_ends, hop_names
from .archive import MAX_BYTES, Archive, pack
from .fit_file import fit_arrays, fit_header, read_fit

_KIND = "isaccd calibration"
_VERSION = 2
# No measurement depends on the config's formula of propagation, and a fit chooses its own.
_NOT_STORED = "propagation_model"
_CONFIG_KEYS = {"convention": "channel_convention"}


def timestamp() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that has been measured of a stack.

    cells: one table for all layers, one for each, or none for ideal phases.
    geometry: that of `matrices` and `fit`. Cells alone fit any geometry at their carrier.
    matrices: measured propagation by hop name, used in place of the formula.
    phase_bits: (L,), the ideal states on which a fit without `cells` rests.
    """

    carrier_hz: float
    cells: tuple[CellTable, ...] = ()
    geometry: Geometry | None = None
    matrices: Mapping[str, Complex] = field(default_factory=dict)
    fit: StackFit | None = None
    phase_bits: tuple[int, ...] = ()
    created: str = field(default_factory=timestamp)

    def stack(self, geometry: Geometry, phase_bits: int | Sequence[int], model_error: float = 0.0) -> Stack:
        """The calibrated stack, or an InputError that names what does not match.

        Measured cells take the place of `phase_bits`, and `model_error` is a floor under the fit's ρ.
        The convention is the sign of propagation alone, so the cells' phases are used as measured.
        """
        self._check(geometry, phase_bits)
        stack = ideal_stack(geometry, phase_bits, model_error)
        if self.cells:
            try:
                table, codes = stack_table(self.cells, geometry)
            except InputError as error:
                raise InputError(f"the calibration does not match the config: {error}") from error
            stack = replace(stack, table=table, codes=codes)
        if self.fit is not None:
            return replace(
                self._fitted(self.fit, stack),
                error_floor=self.fit.error_floor,
                steady_error=max(model_error, self.fit.steady_error),
                model_error_tx=max(model_error, self.fit.model_error_tx),
                model_error_rx=max(model_error, self.fit.model_error_rx),
            )
        formula = zip(hop_names(geometry), (stack.feed_tx, stack.feed_rx, *stack.between), strict=True)
        feed_tx, feed_rx, *between = (self.matrices.get(name, matrix) for name, matrix in formula)
        return replace(stack, feed_tx=feed_tx, feed_rx=feed_rx, between=tuple(between))

    def _fitted(self, fit: StackFit, designed: Stack) -> Stack:
        if fit.learned is None:
            return fit.corrections.apply(designed, self.matrices)
        if designed.table is None or designed.table.shape != fit.learned.table.shape:
            raise InputError("the calibration is damaged: its fit has other states than its cells")
        return fit.learned.apply(designed)

    def _check(self, geometry: Geometry, phase_bits: int | Sequence[int]) -> None:
        ours = (geometry_header(self.geometry) if self.geometry else {}) | {"carrier_hz": self.carrier_hz}
        theirs = asdict(geometry)
        if self.phase_bits and len(self.phase_bits) == geometry.layers:
            ours["phase_bits"] = self.phase_bits
            theirs["phase_bits"] = per_layer(phase_bits, geometry)
        differences = [
            f"{_CONFIG_KEYS.get(name, name)} is {_spell(value)} in it, {_spell(theirs[name])} in the config"
            for name, value in ours.items()
            if not _same(value, theirs[name])
        ]
        if differences:
            raise InputError(f"the calibration does not match the config: {'; '.join(differences)}")

    def unfitted(self) -> "Calibration":
        """What was measured on the bench, on which a new fit can rest."""
        return Calibration(
            self.carrier_hz, self.cells, self.geometry if self.matrices else None, self.matrices
        )

    def summary(self) -> str:
        """One line for the log."""
        states = "/".join(str(len(table.controls)) for table in self.cells)
        parts = [f"{states} measured states" if self.cells else "ideal states"]
        if self.matrices:
            parts.append("measured propagation")
        if self.fit is None:
            parts.append("no over-the-air fit")
        else:
            parts.append(f"model error {self.fit.model_error_tx:.4f} tx, {self.fit.model_error_rx:.4f} rx")
            parts.append(f"stuck atoms {self.fit.corrections.stuck.sum()}")
        return f"{self.created}, {self.carrier_hz / 1e9:.9g} GHz: {', '.join(parts)}"

    def to_bytes(self) -> bytes:
        """In the oldest format that can hold it, so that earlier releases read what they can."""
        arrays: dict[str, Any] = {"carrier_hz": float(self.carrier_hz), **self.matrices}
        for index, table in enumerate(self.cells):
            arrays |= {f"cells_{index}_{name}": array for name, array in asdict(table).items()}
        header = {"created": self.created, "geometry": self.geometry and geometry_header(self.geometry)}
        added = {}
        if self.fit is not None:
            arrays |= fit_arrays(self.fit)
            arrays["phase_bits"] = np.array(self.phase_bits, np.uint8)
            added = fit_header(self.fit)
        return pack(_KIND, _VERSION if added else 1, header | added, arrays)

    @staticmethod
    def from_bytes(data: bytes) -> "Calibration":
        archive = Archive(data, _KIND, _VERSION)
        fitted = "gains" in archive
        geometry = read_geometry(archive) if fitted or archive.header.get("geometry") else None
        fit = read_fit(archive, geometry) if geometry and fitted else None
        return Calibration(
            carrier_hz=archive.number("carrier_hz"),
            cells=tuple(_read_cells(archive, i) for i in range(MAX_LAYERS) if f"cells_{i}_codes" in archive),
            geometry=geometry,
            matrices=_read_matrices(archive, geometry) if geometry else {},
            fit=fit,
            phase_bits=tuple(archive.array("phase_bits", np.uint8, -1).tolist()) if fit else (),
            created=str(archive.header.get("created"))[:40],
        )


def load_calibration(path: str | Path) -> Calibration:
    """Read a file from `isaccd calibrate`, or raise an InputError that names it."""
    data = read_bytes(Path(path), MAX_BYTES)
    with naming(path):
        return Calibration.from_bytes(data)


def save_calibration(calibration: Calibration, path: Path) -> Path | None:
    """Write the file atomically. Return where the one that it replaces was kept, if there was one."""
    with atomic_write(path) as file:
        file.write(calibration.to_bytes())
        return keep_previous(path)


def keep_previous(path: Path) -> Path | None:
    """Copy a file that is about to be replaced to NAME.previous.npz, and return that path."""
    if not path.is_file():
        return None
    previous = path.with_name(f"{path.stem}.previous{path.suffix}")
    with atomic_write(previous) as copy:
        copy.write(path.read_bytes())
    return previous


def per_layer(phase_bits: int | Sequence[int], geometry: Geometry) -> tuple[int, ...]:
    """`phase_bits` of each layer, from one value for all or from a list."""
    return tuple(np.broadcast_to(np.asarray(phase_bits), geometry.layers).tolist())


def geometry_header(geometry: Geometry) -> dict[str, Any]:
    """The fields of the geometry that a file is tied to."""
    return {name: value for name, value in asdict(geometry).items() if name != _NOT_STORED}


def read_geometry(archive: Archive) -> Geometry:
    """The inverse of `geometry_header`, with every field checked."""
    given = archive.header.get("geometry")
    values = {}
    for item in fields(Geometry):
        if item.name == _NOT_STORED:
            continue
        value = given.get(item.name) if isinstance(given, dict) else None
        values[item.name] = tuple(value) if isinstance(value, list) else value
        if not _like(values[item.name], item.default):
            raise InputError(f"damaged: the geometry's {item.name} is missing or malformed")
    return Geometry(**values)


def _like(value: Any, default: Any) -> bool:
    """Whether a stored value can stand for the field of `Geometry` that has this default."""
    if isinstance(default, tuple):
        return isinstance(value, tuple) and len(value) == 2 and all(map(_like, value, default))
    if isinstance(default, str):
        return value in get_args(Convention)
    if isinstance(default, int):
        return type(value) is int and 0 < value <= MAX_ATOMS
    return type(value) in (int, float) and 0 < value < 1e15


def _read_cells(archive: Archive, index: int) -> CellTable:
    controls = archive.array(f"cells_{index}_controls", np.float64, -1)
    codes = archive.array(f"cells_{index}_codes", np.uint16, len(controls))
    return CellTable(
        controls, codes, archive.array(f"cells_{index}_responses", np.complex128, -1, len(codes))
    )


def _read_matrices(archive: Archive, geometry: Geometry) -> dict[str, Complex]:
    return {
        name: archive.array(name, np.complex128, geometry.atom_count, len(hop_ends(geometry, hop)[0]))
        for hop, name in enumerate(hop_names(geometry))
        if name in archive
    }


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, tuple):
        return all(map(_same, ours, theirs))
    return ours == theirs if isinstance(ours, str) else math.isclose(ours, theirs, rel_tol=1e-6)


def _spell(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_spell, value))}]"
    return f'"{value}"' if isinstance(value, str) else f"{value:.9g}"
