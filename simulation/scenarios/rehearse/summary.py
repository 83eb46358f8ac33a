"""A rehearsal's results, as one object for programs and as lines for people."""

import math
import shlex
from typing import Any

from ....protocol.toml_keys import spell
from ....wording import counted
from ...hardware.budget import dbm
from ..sampled import SampledRehearsal
from .advice import Advice
from .limits import Limit
from .outcome import DETECTION_SNR_DB, Outcome

VERSION = 1
# Holds with less of the time than this are not worth a word.
_LEAST_SHARE = 0.005


def as_object(outcome: Outcome, limit: Limit, advice: Advice | None = None) -> dict[str, Any]:
    """docs/sites.md describes the fields. What was never on air has None."""
    verdict, run, rehearsal = outcome.verdict, outcome.lab.site.run, outcome.rehearsal
    on_air = verdict.uptime > 0
    return {
        "v": VERSION,
        "method": outcome.method or outcome.lab.config.control.method,
        "scheme": outcome.lab.config.service.scheme,
        "level": run.level,
        "seed": run.seed,
        "seconds": run.seconds,
        "uptime": verdict.uptime,
        "false_share": verdict.false_share,
        "rate": verdict.rates.tolist(),
        "certified_rate": verdict.certified_rates.tolist(),
        "dep": verdict.deps.tolist() if on_air else None,
        "dep_any_receiver": verdict.dep_any_receiver if math.isfinite(verdict.dep_any_receiver) else None,
        "sensing_db": outcome.sensing_db.tolist(),
        "echo_margin_db": outcome.echo_margins_db.tolist(),
        "radar_noise_dbm": {
            source: float(dbm(power_w)) for source, power_w in outcome.radar_noises_w.items()
        },
        "holds": outcome.holds,
        "method_failures": outcome.method_failures,
        "radio_warnings": list(rehearsal.warnings) if isinstance(rehearsal, SampledRehearsal) else [],
        "limit": limit.text,
        "limit_kind": limit.kind,
        "advice": advice and advice.remedy.text,
        "advice_changes": advice and dict(advice.remedy.changes),
        "limit_after": advice and advice.after and advice.after.text,
        "uptime_after": advice and advice.uptime,
    }


def describe(outcome: Outcome, limit: Limit, advice: Advice | None) -> list[str]:
    found, run = as_object(outcome, limit, advice), outcome.lab.site.run
    holds = ", ".join(
        f"{cause} {share:.0%}" for cause, share in found["holds"].items() if share >= _LEAST_SHARE
    )
    judged = f", judged from {run.from_s:g} s" * bool(run.from_s)
    rows = [
        (
            "Run",
            f"{run.seconds:g} s on {run.level}{judged}, "
            f"{found['scheme']} streams, {found['method']}, seed {run.seed}",
        ),
        ("Uptime", f"{found['uptime']:.1%}" + f" (holds: {holds})" * bool(holds)),
        ("False plans", f"{len(outcome.verdict.broken)}, for {found['false_share']:.2%} of the air time"),
    ]
    for k, (true, certified) in enumerate(zip(found["rate"], found["certified_rate"], strict=True), 1):
        rows.append(
            (f"User {k}", f"true rate {true:.2f} bit/s/Hz on air, of which {certified:.2f} is certified")
        )
    for q, (sinr_db, margin_db) in enumerate(zip(found["sensing_db"], found["echo_margin_db"], strict=True)):
        dep = f"true DEP {found['dep'][q]:.3f} or more; " if found["dep"] else ""
        rows.append(
            (f"Target {q + 1}", f"{dep}sensing SINR {sinr_db:.1f} dB, a margin of {margin_db:+.0f} dB")
        )
    rows.append(
        (
            "",
            f"(a frame gains {outcome.processing_gain_db:.0f} dB, "
            f"and a detection needs {DETECTION_SNR_DB:.0f} dB)",
        )
    )
    noises = sorted(found["radar_noise_dbm"].items(), key=lambda item: -item[1])
    rows += [
        ("Radar noise" * (not n), f"{level:.0f} dBm: {source}") for n, (source, level) in enumerate(noises)
    ]
    if failures := found["method_failures"]:
        rows.append(("Method", f"failed in {counted(len(failures), 'turn')}, the last: {failures[-1]}"))
    rows += [("Radio's log", warning) for warning in found["radio_warnings"]]
    rows.append(("Limit", limit.text))
    if advice is None and limit.remedies:
        rows.append(
            ("Advice", f"none of these helped: {'; '.join(remedy.text for remedy in limit.remedies)}")
        )
    if advice is not None:
        changes = advice.remedy.changes.items()
        rows.append(("Advice", advice.remedy.text))
        rows.append(
            ("", " ".join(f"--set {shlex.quote(f'{name}={spell(value)}')}" for name, value in changes))
        )
        if advice.after is not None:
            rows.append(("With that", f"{advice.uptime:.0%} uptime once settled; {advice.after.text}"))
    return [f"{name:<13}{text}" for name, text in rows]
