"""The time axis on which every duration in a recording is read. Setting the wall clock does not move it."""

from .records import Record

# A wall clock that is slewed differs from the steady one by at most 500 ppm, which is no step.
_LEAST_STEP_S = 0.05
_MOST_SLEW = 5e-4
# How the hold ends that the daemon publishes as soon as it sees the wall clock jump forward.
_JUMPED = "its clock jumped"


class SteadyTime:
    """Seconds that begin as the Unix time of the first record, and go on by the records' `steady_s`.

    Nothing measured the time between two daemons, so there the axis takes the wall clock's word, but never
    goes back. It does so too before version 4, but for a step that ended covert service.

    offset_s: the wall clock less the axis. step_s: by how much the last record has found that changed.
    """

    def __init__(self) -> None:
        self.offset_s = self.step_s = 0.0
        self._covert = False
        self._at: float | None = None
        self._steady_offset_s: float | None = None

    def place(self, record: Record) -> float:
        """Where a record lies that is not in the loop's order, such as a radar report."""
        if self._steady_offset_s is None or "steady_s" not in record:
            return record["time"] - self.offset_s
        return record["steady_s"] - self._steady_offset_s

    def advance(self, record: Record, new_daemon: bool) -> float:
        """Where the loop's next record lies."""
        if new_daemon:
            self._steady_offset_s = None
        at, before = self.place(record), self._at
        if before is not None:
            jumped = self._covert and "steady_s" not in record and str(record.get("reason")).endswith(_JUMPED)
            at = before if jumped else max(at, before)
        if self._steady_offset_s is None and "steady_s" in record:
            self._steady_offset_s = record["steady_s"] - at
        offset_s = record["time"] - at
        change_s = offset_s - self.offset_s
        stepped = before is not None and abs(change_s) > _LEAST_STEP_S + _MOST_SLEW * (at - before)
        self.step_s, self.offset_s, self._at = change_s if stepped else 0.0, offset_s, at
        self._covert = record.get("covert", self._covert) is True
        return at
