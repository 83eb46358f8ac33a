"""Finished runs, one JSON line each, so that an interrupted reproduction goes on where it stopped."""

import json
import math
from dataclasses import asdict
from pathlib import Path

from .... import __version__
from ....drivers.atomic import atomic_write
from ....drivers.text import read_text
from ....model import RunError
from .cases import Case, Job

_FORMAT = 1
_MAX_BYTES = 500_000_000


class Journal:
    """A line that is torn, or that another release wrote, is passed over, and its run is done again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results: dict[Job, list[float]] = {}
        for line in read_text(path, _MAX_BYTES, fallback="latin-1").split("\n") if path.exists() else ():
            try:
                self._take(json.loads(line))
            except (ValueError, TypeError, KeyError, RecursionError):
                continue
        # Written afresh, since a line added to a torn one, or in another encoding, would be lost.
        with atomic_write(path) as file:
            file.writelines(_line(job, sinr_db) for job, sinr_db in self.results.items())

    def _take(self, entry: dict) -> None:
        if (entry["v"], entry["isaccd"]) == (_FORMAT, __version__) and entry["sinr_db"]:
            job = Job(Case(**entry["case"]), entry["seed"], entry["iterations"])
            self.results[job] = [math.nan if value is None else float(value) for value in entry["sinr_db"]]

    def add(self, job: Job, sinr_db: list[float]) -> None:
        self.results[job] = sinr_db
        try:
            with self.path.open("ab") as file:
                file.write(_line(job, sinr_db))
        except OSError as error:
            raise RunError(f"{self.path}: cannot be written: {error.strerror}") from error


def _line(job: Job, sinr_db: list[float]) -> bytes:
    values = [None if math.isnan(value) else value for value in sinr_db]
    return (
        json.dumps({"v": _FORMAT, "isaccd": __version__, **asdict(job), "sinr_db": values}).encode() + b"\n"
    )
