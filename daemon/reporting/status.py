"""One snapshot of the daemon, from which the status screen, the metrics and the summary line are made."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ...drivers.layers.bank import LayerBank
from ...drivers.radio.fields import PROMISED_BOUNDS
from ...drivers.radio.link import RadioLink
from ..loop.controller import Controller
from .monitor import Monitor

_RATE_WINDOW_S = 5.0
_NO_PLAN = ("dep_margin", "listening_s", "dep_exact", "error_headroom", "sensing_sinr_db", "rate")
_COUNTS = ("estimates", "superseded", "other_pattern", "plans", "handovers", "trials", "misses", "stalls")


def snapshot(
    controller: Controller, monitor: Monitor, bank: LayerBank | None, radio: RadioLink
) -> dict[str, Any]:
    """Call it from the loop. The plan's `certificate_fields` are left empty, since they take long.

    docs/operating.md describes the fields.
    """
    now, setup, hold = time.monotonic(), controller.setup, monitor.hold
    config, measurement, search = setup.config, monitor.measurement, controller.source.search.last
    return {
        "state": "hold" if hold else "covert",
        "covert": hold is None,
        "cause": str(hold.cause) if hold else "",
        "reason": str(hold or ""),
        "state_for_s": now - monitor.since,
        "radio_quiet": now >= controller.safety.quiet_at,
        "uptime_s": now - monitor.started_at,
        "covert_s": monitor.covert_s(now),
        "seq": controller.outbox.fields.get("seq"),
        "csi_seq": controller.outbox.fields.get("csi_seq"),
        **{name: [] for name in _NO_PLAN},
        **dict.fromkeys(PROMISED_BOUNDS),
        "dep_cumulative": monitor.exposure.dep(now),
        **_of_measurements(controller, monitor),
        "scheme": config.service.scheme,
        "wardens_pool": config.service.wardens_pool,
        "shortfall": monitor.shortfall,
        "min_dep": 1 - setup.service.covertness,
        "min_rate": config.service.min_rate,
        "lease_ms": config.control.lease_ms,
        "estimate_age_ms": measurement and (now - measurement.measured_at) * 1000,
        "estimate_rate_hz": _rate_hz(monitor.arrivals, now),
        **{name: monitor.counts[name] for name in _COUNTS},
        "rejected": dict(monitor.rejections),
        "holds": dict(monitor.holds),
        **_spread("solve_ms", monitor.solve_ms),
        **_spread("latency_ms", monitor.latency_ms),
        "method": config.control.method,
        "search_ms": search and search.solve_ms,
        "search_stop": search and str(search.stop),
        "calibration": config.calibration and config.calibration.summary(),
        "model_error": setup.stack.model_error_tx,
        "model_residual": monitor.report and monitor.report.residual,
        "model_residual_limit": monitor.report and monitor.report.allowed,
        "radio": [asdict(socket) for socket in radio.sockets()],
        "layers": [asdict(link) for link in bank.links()] if bank else [],
        "recorder": monitor.recorder and monitor.recorder.status(),
    }


def _of_measurements(controller: Controller, monitor: Monitor) -> dict[str, Any]:
    """With per-atom estimates all of these are empty."""
    assessment, post_hoc_check = monitor.assessment, monitor.post_hoc_check
    prediction = assessment and assessment.prediction
    return {
        "pattern_id": controller.outbox.fields.get("pattern_id"),
        "rows": assessment and assessment.band.rows,
        "measured_dep_margin": post_hoc_check.dep_margin.tolist() if post_hoc_check else [],
        "measured_rate": post_hoc_check.rate.tolist() if post_hoc_check else [],
        "plan_life_ms": prediction and prediction.validity_s * 1000,
        "channel_speed_per_s": prediction and prediction.speed,
        "widening": prediction and prediction.widening,
        "pattern_phase": controller.source.pattern_phase,
    }


def _spread(name: str, samples: Sequence[float]) -> dict[str, float | None]:
    if not samples:
        return dict.fromkeys((name, f"{name}_median", f"{name}_p99"))
    ordered = np.sort(np.fromiter(samples, np.float64))
    median, p99 = (float(ordered[int(share * len(ordered))]) for share in (0.5, 0.99))
    return {name: samples[-1], f"{name}_median": median, f"{name}_p99": p99}


def _rate_hz(arrivals: Sequence[float], now: float) -> float:
    recent = [at for at in arrivals if at > now - _RATE_WINDOW_S]
    if len(recent) < 2:
        return 0.0
    # Silence since the last one counts as soon as it is longer than the usual gap.
    return min((len(recent) - 1) / (recent[-1] - recent[0]), len(recent) / (now - recent[0]))
