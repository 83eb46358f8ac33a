"""A calibration in words and as JSON. Layers, probes and antennas count from 1, and atoms from 0."""

from typing import Any

import numpy as np

from ...model import Complex, Geometry, Real
from ..cells.table import CellTable
from ..fit.corrections import EFFECTS, FEED_HOPS, Corrections, StackFit, hop_ends, hop_names
from .file import Calibration, geometry_header

_MAX_ROWS = 64
# More patterns are advised if they can bring the model error down to this share.
_WORTH_MEASURING = 0.7


def decibels(values: Complex) -> Real:
    """20·log10|values|, at least −300 dB."""
    return 20 * np.log10(np.maximum(np.abs(values), 1e-15))


def degrees(values: Complex) -> Real:
    """From 0 up to 360."""
    return np.angle(values, deg=True).round(9) % 360


def atom_errors(corrections: Corrections) -> Complex:
    """(L, M): each gain over its layer's mean, which no measurement can show. NaN for a stuck atom."""
    gains = np.where(corrections.stuck, np.nan, corrections.gains)
    turn = np.exp(1j * np.angle(np.nansum(gains, axis=1, keepdims=True)))
    return gains / turn / np.nanmean(np.abs(gains), axis=1, keepdims=True)


def as_json(calibration: Calibration) -> dict[str, Any]:
    """What `calibrate show --json` prints."""
    cells = [
        {"control": float(control), "code": int(code), "gain_db": float(gain), "phase_deg": float(phase)}
        | ({"layer": layer} if len(calibration.cells) > 1 else {})
        | ({"atom": atom} if len(table.responses) > 1 else {})
        for layer, table in enumerate(calibration.cells, 1)
        for atom, row in enumerate(table.responses)
        for control, code, gain, phase in zip(
            table.controls, table.codes, decibels(row), degrees(row), strict=True
        )
    ]
    geometry = calibration.geometry
    fit = calibration.fit
    return {
        "created": calibration.created,
        "carrier_hz": calibration.carrier_hz,
        "geometry": geometry and geometry_header(geometry),
        "cells": sorted(cells, key=lambda cell: cell["control"]),
        "measured_matrices": list(calibration.matrices),
        "fit": fit and geometry and _fit_json(fit, geometry, list(calibration.matrices)),
    }


def _fit_json(fit: StackFit, geometry: Geometry, measured: list[str]) -> dict[str, Any]:
    corrections = fit.corrections
    tx_antennas = geometry.tx_antennas
    errors = atom_errors(corrections)
    gains = corrections.chains.diagonal()
    chains = np.concatenate([side / side[0] for side in np.split(gains, [tx_antennas])])
    crosstalk = np.abs(corrections.chains / gains - np.eye(len(gains))).max()
    # Only the sum of an array's shift and its antennas' own is known.
    own = np.split(corrections.antenna_shifts_wl, [tx_antennas])
    shifts = corrections.shifts_wl.copy()
    shifts[:FEED_HOPS] += [side.mean(axis=0) for side in own]
    return {
        "model_error_tx": fit.model_error_tx,
        "model_error_rx": fit.model_error_rx,
        "noise_error": fit.noise_error,
        "echo_error": fit.parts.echo_error,
        "leakage_error": fit.parts.leakage_error,
        "unexplained_error": fit.parts.unexplained_error,
        "error_floor": None if fit.error_floor is None else fit.error_floor.tolist(),
        "propagation": corrections.propagation_model,
        "effects": list(fit.learned.effects) if fit.learned else [],
        "echo_db": _level_db(fit.parts.echo_level),
        "leakage_db": _level_db(fit.parts.leakage_level),
        "probe_gain_dbi": fit.probe_gain_dbi,
        "more_patterns": _more_patterns(fit),
        "patterns": len(fit.residuals),
        "snr_db": float(-20 * np.log10(max(fit.noise, 1e-15))),
        "unexplained": fit.unexplained,
        "mirrored": corrections.mirrored,
        "stuck": [
            {"layer": int(layer) + 1, "atom": int(atom)} for layer, atom in np.argwhere(corrections.stuck)
        ],
        "phase_rms_deg": np.sqrt(np.nanmean(np.angle(errors, deg=True) ** 2, axis=1)).tolist(),
        "gain_rms_db": np.sqrt(np.nanmean(decibels(errors) ** 2, axis=1)).tolist(),
        "hops": {
            name: {"gap_wl": hop_ends(geometry, hop)[1] + gap, "x_wl": x, "z_wl": z}
            for hop, (name, (gap, x, z)) in enumerate(zip(hop_names(geometry), shifts.tolist(), strict=True))
            if name not in measured
        },
        "chain_gain_db": decibels(chains).tolist(),
        "chain_phase_deg": np.angle(chains, deg=True).tolist(),
        "crosstalk_db": _level_db(crosstalk),
        "antenna_shift_wl": max(
            float(np.linalg.norm(side - side.mean(axis=0), axis=1).max()) for side in own
        ),
        "probe_errors": fit.probe_errors.tolist(),
    }


def _level_db(amplitude: float) -> float | None:
    return float(20 * np.log10(amplitude)) if amplitude > 1e-12 else None


def _more_patterns(fit: StackFit) -> dict[str, float] | None:
    target = _WORTH_MEASURING * fit.model_error
    patterns = fit.patterns_for(target)
    return {"patterns": patterns, "model_error": target} if patterns else None


def describe(calibration: Calibration) -> str:
    """What `calibrate show` prints."""
    lines = [calibration.summary()]
    for layer, table in enumerate(calibration.cells, 1):
        lines += ["", *_cell_lines(table, f"Layer {layer}" if len(calibration.cells) > 1 else "Cells")]
    if calibration.matrices:
        lines += ["", f"Measured propagation: {', '.join(calibration.matrices)}"]
    if calibration.fit and (geometry := calibration.geometry):
        rows = _fit_rows(_fit_json(calibration.fit, geometry, list(calibration.matrices)), geometry)
        lines += ["", *(f"{name:<13}{text}" for name, text in rows)]
    return "\n".join(lines)


def _cell_lines(table: CellTable, title: str) -> list[str]:
    gain_db = decibels(table.mean_response)
    phase_deg = degrees(table.mean_response)
    count = len(table.codes)
    shown = np.unique(np.linspace(0, count - 1, _MAX_ROWS).round().astype(int))
    notes = [f"the mean of {len(table.responses)} atoms"] * (len(table.responses) > 1)
    notes += [f"{len(shown)} of the rows"] * (len(shown) < count)
    return [
        f"{title}: {count} states over {table.coverage_deg:.0f}°, "
        f"from {gain_db.min():.2f} to {gain_db.max():.2f} dB"
        + (f" (below: {', '.join(notes)})" if notes else ""),
        "  state   control   code   gain_db  phase_deg",
        *(
            f"{s:7d}{table.controls[s]:10.6g}{table.codes[s]:7d}{gain_db[s]:10.2f}{phase_deg[s]:11.1f}"
            for s in shown
        ),
    ]


def _fit_rows(fit: dict[str, Any], geometry: Geometry) -> list[tuple[str, str]]:
    along_x, along_z = geometry.atoms
    tx_antennas = geometry.tx_antennas
    stuck = [
        f"layer {at['layer']} atom {at['atom']} (ix {at['atom'] % along_x}, iz {at['atom'] // along_x})"
        for at in fit["stuck"]
    ]
    chains = [
        f"{g:+.1f} dB {p:+.0f}°" for g, p in zip(fit["chain_gain_db"], fit["chain_phase_deg"], strict=True)
    ]
    rows = [
        ("Stack", f"{geometry.layers} layers of {along_x}×{along_z} atoms, {geometry.convention} convention"),
        ("Measured", f"{fit['patterns']} patterns at {fit['snr_db']:.1f} dB SNR"),
        ("Model", f"{fit['propagation']} propagation, with a gain for each atom and chain"),
        *(("", f"and {EFFECTS[name]}") for name in fit["effects"]),
        ("Unexplained", f"{fit['unexplained']:.2%} of the signal's amplitude, beyond noise, when held out"),
        (
            "Model error",
            f"{fit['model_error_tx']:.4f} tx, {fit['model_error_rx']:.4f} rx; "
            f"{fit['noise_error']:.4f} from the noise alone",
        ),
        *_error_rows(fit),
        ("Stuck atoms", ", ".join(stuck) or "none"),
    ]
    for layer, (phase, gain) in enumerate(zip(fit["phase_rms_deg"], fit["gain_rms_db"], strict=True), 1):
        rows.append((f"Layer {layer}", f"atoms off by {phase:.1f}° and {gain:.2f} dB rms"))
    for name, hop in fit["hops"].items():
        rows.append((name, "gap {gap_wl:.4f}, offset x {x_wl:+.4f}, z {z_wl:+.4f} wavelengths".format(**hop)))
    rows += [("Tx chains", ", ".join(chains[:tx_antennas])), ("Rx chains", ", ".join(chains[tx_antennas:]))]
    if fit["crosstalk_db"] is not None:
        rows.append(("Crosstalk", f"up to {fit['crosstalk_db']:.1f} dB between antennas"))
    if fit["antenna_shift_wl"]:
        rows.append(("Antennas", f"up to {fit['antenna_shift_wl']:.4f} wavelengths out of line"))
    if fit["mirrored"]:
        rows.append(("States", "their phases turn the other way than the table says; the fit allows for it"))
    rows.append(
        ("Probe 1", f"{fit['probe_gain_dbi']:g} dBi (--probe-gain-dbi); it sets all directions and gains")
    )
    for probe, error in enumerate(fit["probe_errors"][1:], 2):
        text = "{:+.2f}° azimuth, {:+.2f}° elevation, {:+.2f} dB from what was given".format(*error)
        rows.append((f"Probe {probe}", text))
    return rows


def _error_rows(fit: dict[str, Any]) -> list[tuple[str, str]]:
    """What else the model error is made of, and what would lower it."""
    rows = []
    if fit["unexplained_error"] > fit["noise_error"] / 2:
        rows.append(("", f"{fit['unexplained_error']:.4f} from what is unexplained"))
    if fit["echo_db"] is not None:
        rows.append(("", f"{fit['echo_error']:.4f} from room echoes of {fit['echo_db']:.0f} dB"))
    if fit["leakage_db"] is not None:
        rows.append(("", f"{fit['leakage_error']:.4f} from leakage of {fit['leakage_db']:.0f} dB"))
    if more := fit["more_patterns"]:
        rows.append(("", "about {patterns} patterns would bring it to {model_error:.4f}".format(**more)))
    if len(fit["probe_errors"]) == 1:
        rows.append(
            ("One probe", "it cannot measure the room's echoes, which pass for errors of the outer layer")
        )
    return rows
