"""Finding what a recording lacks, from the running numbers of the records that it has."""

from dataclasses import dataclass

from .records import Record

# Each daemon starts its numbers at random, so a longer step than this leads to another daemon's.
_MAX_STEP = 2**24


@dataclass(frozen=True)
class Gap:
    """A time of which nothing is known, between two Unix times.

    lost: how many records are missing; None between two daemons, where nobody has counted.
    """

    start: float
    end: float
    lost: int | None

    @property
    def cause(self) -> str:
        if self.lost is None:
            return "one daemon's recording ends and another's begins"
        return f"{self.lost} {'record is' if self.lost == 1 else 'records are'} missing"


class GapFinder:
    """Is shown the records in order."""

    def __init__(self) -> None:
        self._last: tuple[int, float] | None = None  # a number and its time
        self._estimate_time: float | None = None

    def repeats(self, estimate: Record) -> bool:
        """Whether it has been seen, whole or in a summary: a new file repeats the estimate in force."""
        before, self._estimate_time = self._estimate_time, estimate["time"]
        if self._last is None or "n" not in estimate:
            return estimate["time"] == before
        return -_MAX_STEP < estimate["n"] - self._last[0] <= 0

    def before(self, record: Record) -> Gap | None:
        """The gap that ends at this record, if there is one."""
        # Older recorders numbered only plans.
        number = record.get("n", record["seq"] if record["type"] == "plan" else None)
        # What precedes the first plan may be a copy of something much older.
        if number is None or (self._last is None and record["type"] not in ("plan", "summary")):
            return None
        last, self._last = self._last, (number, record["time"])
        if record["type"] == "summary":
            self._last = number + record["records"] - 1, record["time"] + record["span_s"]
        if last is None or (step := number - last[0]) == 1:
            return None
        return Gap(last[1], max(last[1], record["time"]), step - 1 if 0 < step < _MAX_STEP else None)
