"""One picture of a calibration: the cell table, each layer's errors and the residuals."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ...model import Geometry, InputError
from ...protocol.atomic import atomic_write
from ..cells.table import CellTable
from ..fit.corrections import StackFit
from .describe import atom_errors, decibels
from .file import Calibration

_KINDS = ("png", "svg", "pdf")


def plot_calibration(calibration: Calibration, path: Path) -> None:
    """It needs cells or a fit. The suffix of `path` picks the format."""
    if (kind := path.suffix.lower().removeprefix(".")) not in _KINDS:
        raise InputError(f"{path}: a plot is written as .png, .svg or .pdf")
    fit = calibration.fit
    geometry = calibration.geometry
    heights = [3.0] * bool(calibration.cells) + [5.0, 2.6] * bool(fit)
    figure = Figure(
        figsize=(max(10, 1.6 * geometry.layers if geometry else 0), sum(heights) + 0.4), layout="constrained"
    )
    figure.suptitle(calibration.summary(), fontsize=10, parse_math=False)
    parts = list(figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0])
    if calibration.cells:
        _cells(parts.pop(0), calibration.cells)
    if fit and geometry:
        _error_maps(parts[0], fit, geometry)
        _residuals(parts[1], fit)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=110)


def _cells(figure: SubFigure, tables: tuple[CellTable, ...]) -> None:
    phase, gain, plane = figure.subplots(1, 3, width_ratios=[3, 3, 2.4])
    for layer, table in enumerate(tables):
        mean = table.mean_response
        colour = f"C{layer % 10}"
        mean_deg = np.degrees(np.unwrap(np.angle(mean)))
        if len(table.responses) > 1:
            own_deg = mean_deg + np.angle(table.responses * mean.conj(), deg=True)
            for axes, own in ((phase, own_deg), (gain, decibels(table.responses))):
                axes.fill_between(table.controls, own.min(axis=0), own.max(axis=0), color=colour, alpha=0.2)
        phase.plot(table.controls, mean_deg, ".-", color=colour, label=f"layer {layer + 1}")
        gain.plot(table.controls, decibels(mean), ".-", color=colour)
        plane.plot(mean.real, mean.imag, ".", color=colour)
    if len(tables) > 1:
        phase.legend()
    phase.set(xlabel="control", ylabel="phase (°)")
    gain.set(xlabel="control", ylabel="gain (dB)")
    reach = 1.1 * max(np.abs(table.mean_response).max() for table in tables)
    plane.set(xlabel="real", ylabel="imaginary", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    for axes in (phase, gain, plane):
        axes.grid(alpha=0.3)


def _error_maps(figure: SubFigure, fit: StackFit, geometry: Geometry) -> None:
    shape = (geometry.layers, *geometry.atoms[::-1])
    errors = atom_errors(fit.corrections).reshape(shape)
    stuck = fit.corrections.stuck.reshape(shape)
    grid = figure.subplots(2, geometry.layers, squeeze=False, sharex=True, sharey=True)
    maps = (("phase error (°)", np.angle(errors, deg=True)), ("gain error (dB)", decibels(errors)))
    for row, (label, values) in zip(grid, maps, strict=True):
        limit = max(float(np.nanquantile(np.abs(values), 0.99)), 1e-6)
        for layer, axes in enumerate(row):
            axes.imshow(values[layer], origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.plot(*np.nonzero(stuck[layer])[::-1], "kx", markersize=9)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        row[0].set_ylabel("iz")
        figure.colorbar(row[0].images[0], ax=list(row), label=label)
    for layer, (top, bottom) in enumerate(grid.T):
        top.set_title(f"layer {layer + 1}" + (" (× stuck)" if stuck[layer].any() else ""), fontsize=10)
        bottom.set_xlabel("ix")


def _residuals(figure: SubFigure, fit: StackFit) -> None:
    axes = figure.subplots()
    axes.plot(np.arange(1, len(fit.residuals) + 1), 100 * fit.residuals, ".", markersize=3, label="held out")
    axes.axhline(100 * fit.noise, color="C1", label="noise alone")
    axes.set(xlabel="pattern, in the order measured", ylabel="residual (% of the signal)", ylim=(0, None))
    axes.legend(loc="lower right", ncols=2)
    axes.grid(alpha=0.3)
