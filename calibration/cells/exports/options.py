"""What the user says about their files, which overrules what the reader would take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

NO_COLUMN = "none"  # as in --gain none


@dataclass(frozen=True)
class ReadOptions:
    """The options of `calibrate cells`.

    columns: for a role such as "control" or "phase", a column's heading or its number from 1.
    units: for "phase", "gain" and "frequency", the unit of columns that name none.
    where: for a variable or a column, the one value to keep.
    radix: of control values or codes.
    hyphen: "minus" or "separator", for what stands before the number in a name such as bias-3.
    """

    carrier_hz: float
    parameter: str | None = None
    reference: Path | None = None
    background: Path | None = None
    control_pattern: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str | None] = field(default_factory=dict)
    where: Mapping[str, str] = field(default_factory=dict)
    radix: int | None = None
    hyphen: str | None = None
