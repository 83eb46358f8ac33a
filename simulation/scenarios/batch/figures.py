"""The look that the figures of a batch share."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ....protocol.atomic import atomic_write

# Curves often coincide, so each has its own marker and dashes.
STYLES = ("o-", "s--", "^:", "d-.", "v-")


def new_figure() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.grid(alpha=0.3)
    return figure, axes


def save_figure(path: Path, figure: Figure) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)
