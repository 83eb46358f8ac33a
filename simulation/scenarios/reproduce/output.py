"""A figure as PNG and CSV, and the paper's claims beside ours."""

import math
from pathlib import Path

from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import MaxNLocator

from ....drivers.csv_file import write_csv
from ..batch.figures import STYLES, new_figure, save_figure
from .averages import CurvePoint
from .figures import Claim, Figure

_STATISTICS = ("mean_db", "median_db", "feasible", "scenes")


def _statistics(point: CurvePoint) -> list[str | int]:
    values = ["" if math.isnan(value) else f"{value:.2f}" for value in (point.mean_db, point.median_db)]
    return [*values, point.feasible, point.scenes]


def _objective(point: CurvePoint) -> float:
    return 10 ** (-point.mean_db / 10)


def write_figure(stem: Path, figure: Figure, curves: dict[str, list[CurvePoint]]) -> None:
    rows: list[list[object]] = [["curve", figure.x_label, *_STATISTICS, *["objective"] * figure.inverse]]
    for label, points in curves.items():
        for point in points:
            objective = f"{_objective(point):.5g}" if point.feasible else ""
            rows.append([label, point.x, *_statistics(point), *[objective] * figure.inverse])
    write_csv(stem.with_suffix(".csv"), rows)
    save_figure(stem.with_suffix(".png"), _draw(figure, curves))


def _draw(figure: Figure, curves: dict[str, list[CurvePoint]]) -> Canvas:
    canvas, axes = new_figure()
    for (label, points), style in zip(curves.items(), STYLES, strict=False):
        # Early iterations are left out until every scene that ever has a plan has one.
        shown = [p for p in points if figure.x_label != "iteration" or p.feasible == points[-1].feasible]
        fewest = min(point.feasible for point in shown)
        note = f" (a plan in {fewest} of {points[0].scenes} at worst)" if fewest < points[0].scenes else ""
        values = [_objective(point) if figure.inverse else point.mean_db for point in shown]
        x = [point.x for point in shown]
        every = max(len(shown) // 10, 1)
        axes.plot(x, values, style, label=label + note, fillstyle="none", markevery=every)
    scenes = next(iter(curves.values()))[0].scenes
    axes.set_title(f"{figure.title}\nmean in dB over {scenes} scene{'s' * (scenes > 1)}", fontsize="medium")
    axes.set_xlabel(figure.x_label)
    axes.set_ylabel("objective, 1 / worst sensing SINR" if figure.inverse else "worst sensing SINR (dB)")
    axes.set_yscale("log" if figure.inverse else "linear")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.legend(fontsize="small")
    return canvas


def write_claims(path: Path, claims: list[tuple[Claim, CurvePoint]]) -> str:
    """Write the CSV, and return the same as a table for the terminal."""
    rows = [[claim.text, f"{claim.paper_db:g}", *_statistics(point)] for claim, point in claims]
    write_csv(path, [["claim", "paper_db", *_STATISTICS], *rows])
    lines = [f"{'worst sensing SINR, dB':<42}{'paper':>7}{'ours':>8}  scenes"]
    for claim, point in claims:
        ours = f"{point.mean_db:.1f}" if point.feasible else "no plan"
        lines.append(f"{claim.text:<42}{claim.paper_db:>7.1f}{ours:>8}  {point.feasible} of {point.scenes}")
    return "\n".join(lines)
