"""A recording as a script sees it: the plans that the radio was sent."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...model import Plan
from ..config import Config
from .reader import Recording


@dataclass(frozen=True, eq=False)
class RecordedPlan:
    """One plan or hold that the daemon published.

    time: in Unix seconds. seq, covert, reason: as the radio got them.
    plan: a covert plan with its estimate, pattern and beams, certified anew as it was read. None for a
        hold, and where the recording has lost the estimate or the config.
    config: the one in force, with its calibration. None if the recording has lost it.
    """

    time: float
    seq: int
    covert: bool
    reason: str
    plan: Plan | None
    config: Config | None


def read_recording(
    path: str | Path, since: float = -math.inf, until: float = math.inf
) -> Iterator[RecordedPlan]:
    """The plans and holds in a recorder's folder or in one of its files, between two Unix times.

    They come oldest first, in constant memory. After the last, each gap or damaged record draws a warning.
    """
    recording = Recording(Path(path), since, until)
    for item in recording:
        record, setting = item.record, item.setting
        if record["type"] != "plan":
            continue
        plan = None
        if record["covert"] and setting is not None and item.estimate is not None:
            plan = setting.plan(record, item.estimate)
        config = setting and setting.config
        yield RecordedPlan(record["time"], record["seq"], record["covert"], record["reason"], plan, config)
    for problem in recording.warnings:
        warnings.warn(problem, stacklevel=2)
