"""A recording as a script sees it: the plans that the radio was sent."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
    elapsed_s: since the first one read, on a clock that cannot be set. Take durations from this.
    certificate: a covert plan's figures as they were sent, such as "dep_margin" and "rate".
    summarised: if not 0, this stands for so many plans or holds that are no longer kept whole. It has the
        first one's time and seq, the least of each figure, and no `plan`.
    """

    time: float
    seq: int
    covert: bool
    reason: str
    plan: Plan | None
    config: Config | None
    elapsed_s: float = 0.0
    certificate: dict[str, Any] | None = None
    summarised: int = 0


def read_recording(
    path: str | Path, since: float = -math.inf, until: float = math.inf
) -> Iterator[RecordedPlan]:
    """The plans and holds in a recorder's folder or in one of its files, between two Unix times.

    They come oldest first, in constant memory. After the last, all that is missing draws a warning.
    """
    recording = Recording(Path(path), since, until)
    start = None
    for item in recording:
        record, setting = item.record, item.setting
        if not item.plans:
            continue
        start = item.at if start is None else start
        plan = None
        if record["covert"] and setting is not None and item.estimate is not None:
            plan = setting.plan(record, item.estimate)
        yield RecordedPlan(
            record["time"],
            record["seq"],
            record["covert"],
            record["reason"],
            plan=plan,
            config=setting and setting.config,
            elapsed_s=item.at - start,
            certificate=record["certificate"] if record["covert"] else None,
            summarised=item.plans if record["type"] == "summary" else 0,
        )
    for problem in recording.warnings:
        warnings.warn(problem, stacklevel=2)
