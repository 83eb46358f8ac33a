"""Finding what a recording lacks, from the running numbers of the records that it has."""

from dataclasses import dataclass

from .records import Record

# Each daemon starts its numbers at random, so a longer step than this leads to another daemon's.
_MAX_STEP = 2**24


@dataclass(frozen=True)
class Gap:
    """A time of which nothing is known.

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

    def before(self, record: Record) -> Gap | None:
        is_plan = record["type"] == "plan"
        number = record.get("n", record["seq"] if is_plan else None)  # older recorders numbered only plans
        if number is None:
            return None
        if self._last is None:  # what precedes the first plan may be a copy of something much older
            self._last = (number, record["time"]) if is_plan else None
            return None
        last_number, last_time = self._last
        step = number - last_number
        if -_MAX_STEP < step <= 0 and not is_plan:  # a new file repeats the estimate in force
            return None
        self._last = number, record["time"]
        if step == 1:
            return None
        return Gap(last_time, max(last_time, record["time"]), step - 1 if 0 < step < _MAX_STEP else None)
