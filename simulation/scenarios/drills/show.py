"""`isaccd demo --faults`: each fault in turn, with what the radio was told."""

import time
from collections import Counter

from ....daemon.printable import printable
from . import campaign

# More than can run, so that the time ends a campaign and not its list.
_MOST_DRILLS_PER_S = 10
_HOLDS_SHOWN_PER_CAUSE = 2


def show_faults(seconds: float | None = None, seed: int = 0) -> int:
    """Every fault once or, with `seconds`, faults for about that long. Returns the exit status."""
    print("Starting the daemon on three simulated layers; the first start compiles the solver.", flush=True)
    drills = campaign.tour(seed)
    if seconds:
        drills += campaign.schedule(seed, int(seconds * _MOST_DRILLS_PER_S))
    outcomes: list[campaign.DrillOutcome] = []
    deadline = None
    for outcome in campaign.run(drills, "native", seed):
        outcomes.append(outcome)
        print(*map(printable, _describe(outcome)), sep="\n", flush=True)
        deadline = deadline or time.monotonic() + (seconds or float("inf"))
        if time.monotonic() > deadline:
            break
    print("", *summary(outcomes), sep="\n")
    return 1 if any(outcome.failures for outcome in outcomes) else 0


def holds_to_show(reasons: list[str]) -> list[str]:
    """The first few of every cause but a handover, so that many of one cause do not hide another."""
    seen: Counter[str] = Counter()
    shown = []
    for reason in reasons:
        cause = reason.partition(":")[0]
        seen[cause] += 1
        if cause != "handover" and seen[cause] <= _HOLDS_SHOWN_PER_CAUSE:
            shown.append(reason)
    return shown


def _describe(outcome: campaign.DrillOutcome) -> list[str]:
    exposure_s = outcome.findings.exposure_s
    lines = [f"hold: {reason}" for reason in holds_to_show(outcome.findings.holds)]
    if outcome.remark:
        lines.append(outcome.remark)
    if exposure_s:
        lines.append(f"covert streams stopped {exposure_s * 1e3:.0f} ms after the board changed by itself")
    lines += [f"FAILED: {failure}" for failure in outcome.failures]
    lines += [f"LATE: {late}" for late in outcome.delays]
    if not outcome.failures:
        lines.append(f"covert service {outcome.recovery_s * 1e3:.0f} ms after the fault ended")
    return [outcome.name, *(f"    {line}" for line in lines)]


def summary(outcomes: list[campaign.DrillOutcome]) -> list[str]:
    findings = [outcome.findings for outcome in outcomes]
    exposed = max(outcomes, key=lambda outcome: outcome.findings.exposure_s / outcome.hold_limit_s)
    recovery_s = max(outcome.recovery_s for outcome in outcomes)
    rows = {
        "faults": sum(1 + bool(outcome.second) for outcome in outcomes),
        "of which milder than meant": sum(bool(outcome.remark) for outcome in outcomes),
        "crashes": sum(bool(outcome.crashes) for outcome in outcomes),
        "drills that did not finish": sum(bool(outcome.stuck) for outcome in outcomes),
        "latches": sum(one.latches for one in findings),
        "latches or resets under live streams": sum(len(one.live_changes) for one in findings),
        "covert plans": sum(one.plans for one in findings),
        "uncertified plans": sum(len(one.uncertified) for one in findings),
        "slowest hold after a board's own change": (
            f"{exposed.findings.exposure_s * 1e3:.0f} ms (limit {exposed.hold_limit_s * 1e3:.0f})"
        ),
        "slowest return of covert service": f"{recovery_s:.2f} s (limit {campaign.RECOVERY_LIMIT_S:g})",
    }
    return [f"{name:<42}{value}" for name, value in rows.items()]
