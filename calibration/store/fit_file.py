"""A fit's part of the calibration file. Version 2 adds the error's floor and parts, and learned stacks."""

from dataclasses import asdict, fields, replace
from typing import Any, get_args

import numpy as np

from ...model import Geometry, InputError
from ...model.stack.geometry import PropagationModel
from ...model.stack.network import Scattering
from ..fit.corrections import EFFECTS, Corrections, ErrorParts, LearnedStack, StackFit
from .archive import Archive

_FIGURES = ("model_error_tx", "model_error_rx", "noise_error", "residuals", "noise", "unexplained")


def fit_header(fit: StackFit) -> dict[str, Any]:
    """What the header gains in version 2; nothing for a fit that came from version 1."""
    if fit.error_floor is None:
        return {}
    effects = fit.learned.effects if fit.learned else ()
    return {"propagation": fit.corrections.propagation_model, "effects": effects}


def fit_arrays(fit: StackFit) -> dict[str, Any]:
    """The arrays that hold a fit, by their names in the file."""
    arrays = {name: getattr(fit, name) for name in (*_FIGURES, "probe_errors")} | asdict(fit.corrections)
    del arrays["propagation_model"]
    if fit.error_floor is not None:
        arrays |= {"error_floor": fit.error_floor, "probe_gain_dbi": float(fit.probe_gain_dbi)}
        arrays |= asdict(fit.parts)
    if learned := fit.learned:
        arrays |= {f"learned_{name}": getattr(learned, name) for name in ("feed", "between", "table")}
        arrays |= vars(learned.scattering) if learned.scattering else {}
    return arrays


def read_fit(archive: Archive, geometry: Geometry) -> StackFit:
    """The inverse of `fit_header` and `fit_arrays`, for either version."""
    shape = (geometry.layers, geometry.atom_count)
    antennas = geometry.tx_antennas + geometry.rx_antennas
    corrections = Corrections(
        gains=archive.array("gains", np.complex128, *shape),
        stuck=archive.array("stuck", np.bool_, *shape),
        shifts_wl=archive.array("shifts_wl", np.float64, geometry.layers + 1, 3),
        antenna_shifts_wl=archive.array("antenna_shifts_wl", np.float64, antennas, 3),
        chains=archive.array("chains", np.complex128, antennas, antennas),
        mirrored=bool(archive.array("mirrored", np.bool_)),
    )
    fit = StackFit(
        corrections=corrections,
        residuals=archive.array("residuals", np.float64, -1),
        probe_errors=archive.array("probe_errors", np.float64, -1, 3),
        **{name: archive.number(name) for name in _FIGURES if name != "residuals"},  # type: ignore[arg-type]
    )
    if archive.version == 1:
        return fit
    formula: Any = archive.header.get("propagation")
    if formula not in get_args(PropagationModel):
        raise InputError("damaged: the fit's propagation is missing or malformed")
    return replace(
        fit,
        corrections=replace(corrections, propagation_model=formula),
        error_floor=archive.array("error_floor", np.float64, antennas),
        parts=ErrorParts(**{part.name: archive.number(part.name) for part in fields(ErrorParts)}),
        learned=_read_learned(archive, *shape, antennas),
        probe_gain_dbi=float(archive.array("probe_gain_dbi", np.float64)),
    )


def _read_learned(archive: Archive, layers: int, atoms: int, antennas: int) -> LearnedStack | None:
    effects = archive.header.get("effects")
    if not isinstance(effects, list) or not all(name in list(EFFECTS) for name in effects):
        raise InputError("damaged: the fit's effects are missing or malformed")
    if not effects:
        return None
    table = archive.array("learned_table", np.complex128, layers, atoms, -1)
    scattering = None
    if "bounces" in effects or "leakage" in effects:
        scattering = Scattering(
            reflections=archive.array("reflections", np.complex128, 2, *table.shape),
            coupling=archive.array("coupling", np.complex128, 2, layers, atoms, atoms),
            leakage=archive.array("leakage", np.complex128, atoms, antennas),
        )
    feed = archive.array("learned_feed", np.complex128, atoms, antennas)
    between = archive.array("learned_between", np.complex128, layers - 1, atoms, atoms)
    return LearnedStack(tuple(effects), feed, between, table, scattering)
