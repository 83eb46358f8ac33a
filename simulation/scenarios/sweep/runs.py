"""One run of a sweep as a row of its table, and the journal of those rows."""

from typing import Any

from ..baselines import lab_for
from ..batch.journal import BaseJournal
from ..rehearse.limits import limit_of
from ..rehearse.outcome import rehearse
from ..rehearse.summary import as_object
from .sweep_file import RESULTS, Run

Row = dict[str, Any]
COLUMNS = (*RESULTS, "method_failures", "limit_kind", "limit")


def row_of(run: Run) -> Row:
    """Each figure is that of the party who has least. What was never on air has None."""
    outcome = rehearse(lab_for(run.files, run.method), run.method)
    found = as_object(outcome, limit_of(outcome))
    on_air = found["uptime"] > 0
    least = {
        name: min(found[name]) if on_air else None for name in ("rate", "certified_rate", "dep", "sensing_db")
    }
    found |= least | {
        "throughput": found["uptime"] * (least["rate"] or 0.0),
        "method_failures": len(found["method_failures"]),
    }
    return {name: found[name] for name in COLUMNS}


class SweepJournal(BaseJournal[str, Row]):
    """By each run's digest."""

    def _to_entry(self, job: str, result: Row) -> dict[str, Any]:
        return {"run": job, "row": result}

    def _from_entry(self, entry: dict[str, Any]) -> tuple[str, Row]:
        row = {name: entry["row"][name] for name in COLUMNS}
        return str(entry["run"]), row | {name: row[name] and float(row[name]) for name in RESULTS}
