"""The journal of a reproduction: each run's sensing SINR by iteration."""

import math
from dataclasses import asdict
from typing import Any

from ..batch.journal import BaseJournal
from .cases import Case, Job


class ReproductionJournal(BaseJournal[Job, list[float]]):
    def _to_entry(self, job: Job, result: list[float]) -> dict[str, Any]:
        return asdict(job) | {"sinr_db": [None if math.isnan(value) else value for value in result]}

    def _from_entry(self, entry: dict[str, Any]) -> tuple[Job, list[float]]:
        if not entry["sinr_db"]:
            raise ValueError("every run has a value")
        job = Job(Case(**entry["case"]), entry["seed"], entry["iterations"])
        return job, [math.nan if value is None else float(value) for value in entry["sinr_db"]]
