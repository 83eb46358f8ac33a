"""A sweep's files: a row for each run, the means over the seeds, and the figures."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from matplotlib.figure import Figure

from ....drivers.csv_file import write_csv
from ....protocol.toml_keys import spell
from ..batch.figures import STYLES, new_figure, save_figure
from .runs import COLUMNS, Row
from .sweep_file import RESULTS, FigureKeys, Sweep

CONFIDENCE = 0.95
# Values that span this factor get a logarithmic axis.
_LOG_SPAN = 50


class Mean(NamedTuple):
    """Over the `seeds` that have a value. margin: half of Student's interval, NaN for one seed."""

    mean: float
    margin: float
    seeds: int

    @staticmethod
    def of(values: Sequence[float | None]) -> "Mean":
        kept = [value for value in values if value is not None]
        if len(kept) < 2:
            return Mean(kept[0] if kept else math.nan, math.nan, len(kept))
        quantile = scipy.special.stdtrit(len(kept) - 1, (1 + CONFIDENCE) / 2)
        margin = quantile * np.std(kept, ddof=1) / math.sqrt(len(kept))
        return Mean(float(np.mean(kept)), float(margin), len(kept))


class SweepPoint(NamedTuple):
    """One method at one value of each varied key, with the mean of each result."""

    method: str
    values: Mapping[str, Any]
    means: dict[str, Mean]


def write_all(folder: Path, sweep: Sweep, rows: Mapping[str, Row]) -> list[Path]:
    """rows: by each run's digest. Runs that are not among them are left out. Returns the files."""
    done = [(run, rows[run.digest]) for run in sweep.runs if run.digest in rows]
    table = [
        [run.method, *map(_cell, run.values.values()), run.seed, *(row[name] for name in COLUMNS)]
        for run, row in done
    ]
    write_csv(results := folder / "results.csv", [["method", *sweep.varied, "seed", *COLUMNS], *table])

    by_point = defaultdict(list)
    for run, row in done:
        by_point[run.method, spell(list(run.values.values()))].append((run, row))
    points = [
        SweepPoint(
            group[0][0].method,
            group[0][0].values,
            {name: Mean.of([row[name] for _, row in group]) for name in RESULTS},
        )
        for group in by_point.values()
    ]
    table = [
        [each.method, *map(_cell, each.values.values()), name, *mean]
        for each in points
        for name, mean in each.means.items()
    ]
    write_csv(
        means := folder / "means.csv",
        [["method", *sweep.varied, "result", "mean", "margin", "seeds"], *table],
    )

    files = [results, means]
    for keys in sweep.figures if points else ():
        files.append(folder / (re.sub(r"[^\w.-]", "_", f"{keys.y}-by-{keys.x}") + ".png"))
        save_figure(files[-1], _draw(keys, sweep.varied, points))
    return files


def _draw(keys: FigureKeys, varied: list[str], points: list[SweepPoint]) -> Figure:
    """A curve follows the key on the x axis, or else the first varied one. Any other makes further curves."""
    along = keys.x if keys.x in varied else next(iter(varied), None)
    curves = defaultdict(list)
    for point in points:
        others = [f"{_short(name)} = {spell(value)}" for name, value in point.values.items() if name != along]
        curves[", ".join([point.method, *others])].append(point)
    numeric = all(type(point.values.get(keys.x, 0)) in (int, float) for point in points)

    figure, axes = new_figure()
    for n, (label, curve) in enumerate(curves.items()):
        y, y_margins, counts = np.array([point.means[keys.y] for point in curve]).T
        if keys.x in varied:
            x, x_margins = (
                [point.values[keys.x] if numeric else _plain(spell(point.values[keys.x])) for point in curve],
                None,
            )
        else:
            x, x_margins, _ = np.array([point.means[keys.x] for point in curve]).T
        seeds = curve[0].means["uptime"].seeds
        label += f" (on air in {counts.min():.0f} of {seeds} at worst)" * bool(counts.min() < seeds)
        style = STYLES[n % len(STYLES)]
        axes.errorbar(
            x,
            y,
            y_margins,
            x_margins,
            fmt=style,
            label=_plain(label),
            fillstyle="none",
            capsize=2,
            elinewidth=0.6,
        )
        if along is not None and keys.x not in varied:
            for point, place in zip(curve, zip(x, y, strict=True), strict=True):
                text = _plain(spell(point.values[along]))
                axes.annotate(
                    text, place, (4, 4), textcoords="offset points", fontsize="x-small", color=f"C{n}"
                )
    if numeric and keys.x in varied:
        values = [point.values[keys.x] for point in points]
        axes.set_xscale("log" if max(values) >= _LOG_SPAN * min(values) > 0 else "linear")
    marks = f"\nthe points are marked with {_short(along)}" if along and keys.x not in varied else ""
    axes.set_title(
        f"means over the seeds, with {CONFIDENCE:.0%} confidence intervals{marks}", fontsize="medium"
    )
    axes.set(xlabel=RESULTS.get(keys.x, keys.x), ylabel=RESULTS[keys.y])
    axes.legend(fontsize="small")
    return figure


def _cell(value: Any) -> object:
    return spell(value) if isinstance(value, list) else value


def _short(name: str) -> str:
    return name.partition(".")[2]


def _plain(text: str) -> str:
    """Matplotlib would read what stands between two dollar signs as a formula."""
    return text.replace("$", r"\$")
