"""Certifying a recording again, and running its estimates under another config."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...drivers.radio.fields import CERTIFICATE_FIELDS, PROMISED_BOUNDS
from ...errors import InputError
from ...kernels.arrays import Real
from ...model.band import spread_subbands
from ...model.stack.cascade import unknown_pattern
from ...optimizer.methods import Method, solve, solve_measured
from ...wording import quantity
from ..config import Config
from ..loop.safety import too_few_wardens
from .reader import Item, Recording, Setting, stamp
from .records import Record

_MAX_FAILURES = 20
_ROUNDING = 1e-6
# The two times that are compared were read a moment apart, each from two clocks.
_LEASE_TOLERANCE_S = 0.005


@dataclass
class Audit:
    """What certifying a recording again has found.

    unchecked: covert plans whose estimate or config the recording has lost.
    summarised: covert plans that are kept only in summaries. They count for the least margins.
    misses, least_measured_dep_margin: the violations and the margin that the following measurements showed.
    """

    estimates: int = 0
    holds: int = 0
    certified: int = 0
    failed: int = 0
    unchecked: int = 0
    summarised: int = 0
    least_dep_margin: float | None = None
    misses: int = 0
    least_measured_dep_margin: float | None = None
    failures: list[str] = field(default_factory=list)


def audit(recording: Recording) -> Audit:
    """Run the certificate on every covert plan, with the estimate, config and calibration of its time."""
    found = Audit()
    for item in recording:
        record = item.record
        if record["type"] in ("estimate", "summary"):
            found.least_measured_dep_margin = _least(
                record.get("measured_dep_margin") or [], found.least_measured_dep_margin
            )
        if record["type"] == "summary":
            _add_summary(record, found)
        elif record["type"] == "estimate":
            found.estimates += 1
            found.misses += record.get("missed") is True
        elif record["type"] != "plan":
            continue
        elif not record["covert"]:
            found.holds += 1
        elif item.setting is None or item.estimate is None:
            found.unchecked += 1
        elif fault := _fault(record, item.estimate, item.setting):
            found.failed += 1
            if len(found.failures) < _MAX_FAILURES:
                found.failures.append(f"plan {record['seq']} at {stamp(record['time'])}: {fault}")
        else:
            found.certified += 1
            found.least_dep_margin = _least(record["certificate"]["dep_margin"], found.least_dep_margin)
    return found


def _add_summary(record: Record, found: Audit) -> None:
    found.estimates += record["estimates"]
    found.misses += record["misses"]
    if record["plans"] and record["covert"]:
        found.summarised += record["plans"]
        found.least_dep_margin = _least(record["certificate"]["dep_margin"], found.least_dep_margin)
    else:
        found.holds += record["plans"]


def _least(values: list[float], so_far: float | None) -> float | None:
    return min(values if so_far is None else [*values, so_far], default=None)


def _borne_out(claimed: Real | float, exact: Real | float, bounded: bool) -> bool:
    """Every figure is the better the larger it is, so the exact one may be above a bound."""
    compared = np.minimum(exact, claimed) if bounded else exact
    return bool(np.allclose(compared, claimed, rtol=_ROUNDING, atol=_ROUNDING))


def _fault(record: Record, estimate: Record, setting: Setting) -> str:
    """Why a recorded covert plan should not have been on air; empty if it was certified."""
    try:
        plan = setting.plan(record, estimate)
    except InputError as error:
        return str(error)
    if not plan.covert:
        return plan.reason
    bounded = record.get("bounded") is True
    for name in CERTIFICATE_FIELDS:
        claimed, true = record["certificate"][name], getattr(plan.certificate, name)
        if len(true) != len(claimed) or not _borne_out(np.array(claimed), true, bounded):
            return f"it claimed {name} = {claimed}, but has {true.tolist()}"
    for name in PROMISED_BOUNDS:
        claimed, true = record["certificate"].get(name), getattr(plan.certificate, name)
        if true is not None and (claimed is None or not _borne_out(claimed, true, bounded)):
            return f"it claimed {name} = {claimed}, but has {true}"
    validity_s = max(record.get("lease_s", 0.0), estimate["age_s"] + record["valid_for_s"])
    if validity_s > setting.config.lease_s + _LEASE_TOLERANCE_S:
        return f"it outlasted the lease of its estimate, lease_ms = {setting.config.control.lease_ms:g}"
    if "band" not in estimate:
        return ""
    if (pattern_id := record.get("pattern_id")) != estimate["pattern_id"]:
        return f"it is for pattern {pattern_id}, but was measured under {estimate['pattern_id']}"
    if validity_s > estimate["life_s"] + _LEASE_TOLERANCE_S:
        return f"it outlasted the {quantity(estimate['life_s'], 's')} that its radii allow for"
    return estimate["doubt"] or ""


def _answered(recording: Recording) -> Iterator[tuple[Item, Record | None]]:
    """Each estimate with its first covert plan, or else with the hold that answered it, if any did."""
    current: Item | None = None
    answer: Record | None = None
    for item in recording:
        record = item.record
        if record["type"] == "estimate":
            if current is not None:
                yield current, answer
            current = item
            answer = None
        elif record["type"] == "plan" and not (answer and answer["covert"]):
            own = current and item.estimate and item.estimate["time"] == current.record["time"]
            answer = record if own and (record["covert"] or record["solve_ms"] is not None) else answer
    if current is not None:
        yield current, answer


def rerun(
    recording: Recording,
    other: Config | None,
    samples: int,
    method: str | None = None,
    budget_ms: float | None = None,
) -> Iterator[dict[str, Any]]:
    """Solve evenly spread estimates cold, and yield each result beside the recorded one.

    With no `other` config, each estimate gets the one of its time. `method` and `budget_ms` replace its own.
    A measurement holds for one pattern and keeps its recorded radii, so only its beams are solved again.
    """
    chosen = _spread([bool(answer and answer["covert"]) for _, answer in _answered(recording)], samples)
    fixed = other and Setting(other)
    for index, (item, answer) in enumerate(_answered(recording)):
        if index in chosen and item.setting is not None:
            now = fixed or item.setting
            yield _compare(item.record, answer, item.setting, now, now.config.method(method, budget_ms))


def _spread(served: list[bool], samples: int) -> set[int]:
    """So many indices, or all for 0. Those that were served and those that were held each get their share.

    The share of the served is rounded up, since a held estimate has no figure to compare with.
    """
    samples = min(samples or len(served), len(served))
    of_served = math.ceil(samples * sum(served) / max(len(served), 1))
    kinds = (np.flatnonzero(served), of_served), (np.flatnonzero(np.logical_not(served)), samples - of_served)
    return {
        index
        for among, count in kinds
        if count
        for index in among[spread_subbands(len(among), count)].tolist()
    }


def _compare(
    record: Record, answer: Record | None, then: Setting, now: Setting, method: Method
) -> dict[str, Any]:
    for name, read in _MUST_MATCH.items():
        if read(then.config) != read(now.config):
            raise InputError(
                f"{now.config.source} has {name} = {read(now.config)}, "
                f"but the estimates were recorded with {read(then.config)}"
            )
    if "band" in record:
        solution = solve_measured(now.band(record, unknown_pattern(now.stack)), now.stack, now.service)
    else:
        solution = solve(now.estimate(record), now.stack, now.service, method.name, method.budget_ms)
    plan = solution.plan
    if too_few := too_few_wardens(plan.estimate.wardens, now.config.wardens_needed):
        plan = plan.held(too_few.detail)
    elif record.get("doubt"):
        plan = plan.held(record["doubt"])
    was_covert = answer and answer["covert"]
    recorded_db = answer["certificate"]["sensing_sinr_db"] if answer and was_covert else []
    return {
        "time": stamp(record["time"]),
        "csi_seq": record["seq"],
        "recorded_covert": was_covert,
        "recorded_sinr_db": min(recorded_db, default=None),
        "covert": plan.covert,
        "sinr_db": plan.certificate.worst_sinr_db if plan.covert else None,
        "solve_ms": solution.solve_ms,
        "reason": plan.reason,
    }


_MUST_MATCH: dict[str, Callable[[Config], object]] = {
    "estimates": lambda config: config.radio.estimates,
    "atoms": lambda config: list(config.surface.atoms),
    "channel_convention": lambda config: config.radio.channel_convention,
}
