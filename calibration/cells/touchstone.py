"""For scripts: the readings in one sweep for each control value. `exports.read_cells` has every option."""

from collections.abc import Sequence
from pathlib import Path

from .exports import Choices, is_touchstone, read_cells
from .readings import Reading

__all__ = ["is_touchstone", "touchstone_readings"]


def touchstone_readings(
    paths: Sequence[Path],
    carrier_hz: float,
    parameter: str | None = None,
    reference: Path | None = None,
    background: Path | None = None,
    control_pattern: str | None = None,
) -> list[Reading]:
    """Each response is (S − background)/(reference − background)."""
    return list(read_cells(paths, Choices(carrier_hz, parameter, reference, background, control_pattern)))
