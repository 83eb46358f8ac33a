"""For scripts: the readings in one table. `exports.read_cells` has every option."""

from pathlib import Path

from .exports import Choices, read_cells
from .readings import Reading


def csv_readings(
    path: Path,
    carrier_hz: float,
    parameter: str | None = None,
    phase_unit: str | None = None,
    gain_unit: str | None = None,
) -> list[Reading]:
    """The units are for columns whose names give none."""
    choices = Choices(carrier_hz, parameter, units={"phase": phase_unit, "gain": gain_unit})
    return list(read_cells([path], choices))
