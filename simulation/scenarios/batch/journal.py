"""Finished runs, one JSON line each, so that an interrupted batch goes on where it stopped."""

import json
from abc import ABC, abstractmethod
from collections.abc import Hashable
from pathlib import Path
from typing import Any, Generic, TypeVar

from .... import __version__
from ....model import RunError
from ....protocol.atomic import atomic_write
from ....protocol.text import read_text

J = TypeVar("J", bound=Hashable)
R = TypeVar("R")

_FORMAT = 1
_MAX_BYTES = 500_000_000


class BaseJournal(ABC, Generic[J, R]):
    """A line that is torn, or that another release wrote, is passed over, and its run is done again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.results: dict[J, R] = {}
        for line in read_text(path, _MAX_BYTES, fallback="latin-1").split("\n") if path.exists() else ():
            try:
                entry = json.loads(line)
                if (entry["v"], entry["isaccd"]) == (_FORMAT, __version__):
                    job, result = self._from_entry(entry)
                    self.results[job] = result
            except (ValueError, TypeError, KeyError, RecursionError):
                continue
        # Written afresh, since a line added to a torn one, or in another encoding, would be lost.
        with atomic_write(path) as file:
            file.writelines(self._line(job, result) for job, result in self.results.items())

    def add(self, job: J, result: R) -> None:
        self.results[job] = result
        try:
            with self.path.open("ab") as file:
                file.write(self._line(job, result))
        except OSError as error:
            raise RunError(f"{self.path}: cannot be written: {error.strerror}") from error

    @abstractmethod
    def _to_entry(self, job: J, result: R) -> dict[str, Any]: ...

    @abstractmethod
    def _from_entry(self, entry: dict[str, Any]) -> tuple[J, R]:
        """It may raise a ValueError, a TypeError or a KeyError."""

    def _line(self, job: J, result: R) -> bytes:
        return (
            json.dumps({"v": _FORMAT, "isaccd": __version__, **self._to_entry(job, result)}).encode() + b"\n"
        )
