"""One `summary` record in place of up to a second of plans and estimates: their state and worst figures."""

from ...drivers.radio.fields import CERTIFICATE_FIELDS, PROMISED_BOUNDS
from .records import Record, cause_of

SPAN_S = 1.0
_FROM_THE_FIRST_PLAN = ("seq", "config", "covert", "reason", "scheme", "pattern_id")
_MEASURED = ("measured_dep_margin", "measured_rate")
_TIMES = ("solve_ms", "latency_ms")


class PlanSummary:
    """Make it from a plan or an estimate, and `add` each later one that it `takes`.

    Its plans have one state, and no lease runs out between them, so a change of state keeps its exact time.
    """

    def __init__(self, first: Record, incident: bool) -> None:
        self.record: Record = {"type": "summary", **{name: first[name] for name in ("time", "steady_s", "n")}}
        self.record |= dict.fromkeys(("records", "plans", "estimates", "misses", "incidents"), 0)
        self.add(first, incident)

    def takes(self, record: Record) -> bool:
        ours = self.record
        after_s = record["steady_s"] - ours["steady_s"]
        if record["n"] != ours["n"] + ours["records"] or after_s >= SPAN_S:
            return False
        if record["type"] == "estimate":
            return _same_parties(ours, record, _MEASURED)
        if not ours["plans"] or cause_of(record) != cause_of(ours):
            return False
        return not record["covert"] or (
            after_s <= ours["valid_for_s"]
            and _same_parties(ours["certificate"], record["certificate"], CERTIFICATE_FIELDS)
        )

    def add(self, record: Record, incident: bool) -> None:
        """incident: the record begins a hold or shows a violation, whose channels there is no room for."""
        ours = self.record
        ours["records"] += 1
        ours["incidents"] += incident
        ours["span_s"] = record["steady_s"] - ours["steady_s"]
        if record["type"] == "estimate":
            ours["estimates"] += 1
            ours["misses"] += record.get("missed", False)
            _keep_least(ours, record, _MEASURED)
            return
        if not ours["plans"]:
            ours |= {name: record[name] for name in _FROM_THE_FIRST_PLAN if name in record}
        ours["plans"] += 1
        ours["valid_for_s"] = ours["span_s"] + record["valid_for_s"]
        for name in _TIMES:
            ours[name] = max(
                (each for each in (ours.get(name), record[name]) if each is not None), default=None
            )
        if record["covert"]:
            certificate = ours.setdefault("certificate", {})
            _keep_least(certificate, record["certificate"], (*CERTIFICATE_FIELDS, *PROMISED_BOUNDS))


def _same_parties(ours: Record, theirs: Record, names: tuple[str, ...]) -> bool:
    pairs = ((ours.get(name), theirs.get(name)) for name in names)
    return all(one is None or other is None or len(one) == len(other) for one, other in pairs)


def _keep_least(ours: Record, theirs: Record, names: tuple[str, ...]) -> None:
    """Each of these is a number, or a list with one for each party, and is the better the larger it is."""
    for name in names:
        if (new := theirs.get(name)) is not None:
            old = ours.get(name, new)
            ours[name] = list(map(min, old, new)) if isinstance(new, list) else min(old, new)
