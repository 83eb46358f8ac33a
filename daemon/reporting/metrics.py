"""The Prometheus endpoint. Each scrape takes a snapshot, so the loop pays nothing in between."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ...errors import RunError
from ..config.sections import MetricsKeys
from ..loop.safety import Cause

Status = dict[str, Any]

# The snapshot's field, the metric, the factor to base units, and its help.
_GAUGES = (
    ("covert", "covert", 1, "1 while covert streams are allowed on air"),
    ("min_dep", "min_dep", 1, "The DEP that every warden must have"),
    ("dep_pooled", "dep_pooled", 1, "DEP bound for all reported wardens sharing their samples"),
    ("dep_any_receiver", "dep_any_receiver", 1, "DEP bound for a receiver with any antennas, anywhere"),
    ("estimate_age_ms", "estimate_age_seconds", 1e-3, "Age of the newest valid estimate"),
    ("solve_ms_median", "solve_median_seconds", 1e-3, "Median of the last 1000 fast-path solves"),
    ("solve_ms_p99", "solve_p99_seconds", 1e-3, "99th percentile of the last 1000 fast-path solves"),
    ("latency_ms_median", "latency_median_seconds", 1e-3, "Median time from estimate to plan, of 1000"),
    ("latency_ms_p99", "latency_p99_seconds", 1e-3, "99th percentile of the time from estimate to plan"),
    ("plan_life_ms", "plan_life_seconds", 1e-3, "How long a plan on the newest measurement may last"),
    ("channel_speed_per_s", "channel_speed", 1, "The fastest channel's change per second, over its norm"),
    ("widening", "widening", 1, "Factor on the measured radii, from the outcomes of earlier ones"),
    ("radar_age_ms", "radar_age_seconds", 1e-3, "Age of the radar's newest report"),
    ("model_residual", "model_residual", 1, "Relative distance of the measured channels from the model"),
    ("model_residual_limit", "model_residual_limit", 1, "The residual that the certificate allows"),
)
_COUNTERS = (
    ("covert_s", "covert_seconds", "Time with covert streams allowed"),
    ("estimates", "estimates", "Estimates acted on"),
    ("superseded", "superseded", "Estimates passed over for a newer one"),
    ("plans", "plans", "Plans and holds published, without repeats"),
    ("handovers", "handovers", "Changes of pattern"),
    ("other_pattern", "other_pattern", "Measurements ignored since they were of another pattern"),
    ("trials", "trials", "Patterns that were latched on trial and judged"),
    ("misses", "misses", "Violations: plans that broke a promise on the next measurement"),
    ("stalls", "stalls", "Stalls of the control loop"),
)
_LISTS = (
    ("dep_margin", "warden", "Certified DEP bound less the DEP required"),
    ("measured_dep_margin", "warden", "That margin of the last covert plan, on the measurement after it"),
    ("listening_s", "warden", "Seconds of listening to this plan until the DEP bound is under the limit"),
    ("dep_cumulative", "warden", "DEP bound over everything sent since the warden appeared"),
    ("dep_exact", "warden", "Worst-case DEP of the optimal detector"),
    ("error_headroom", "warden", "Factor by which the channel error may exceed its radius"),
    ("sensing_sinr_db", "warden", "Worst-case sensing SINR"),
    ("detection_probability", "warden", "Probability of detection at that SINR"),
    ("rate", "user", "Worst-case rate in bit/s/Hz"),
)


def _family(kind: Any, name: str, summary: str, label: str, values: dict[Any, Any]) -> Metric:
    family = kind(f"isaccd_{name}", summary, labels=[label])
    for value_of, value in values.items():
        if value is not None:
            family.add_metric([str(value_of)], float(value))
    return family


def families(status: Status) -> Iterator[Metric]:
    """A status as metrics. docs/operating.md lists them."""
    for field, name, factor, summary in _GAUGES:
        if status.get(field) is not None:
            yield GaugeMetricFamily(f"isaccd_{name}", summary, value=float(status[field] * factor))
    holding = {cause: cause == status["cause"] for cause in Cause}
    yield _family(GaugeMetricFamily, "hold", "1 for the cause of the present hold", "cause", holding)
    if status["state"] == "starting":
        return
    for field, name, summary in _COUNTERS:
        yield CounterMetricFamily(f"isaccd_{name}", summary, value=status[field])
    for field, label, summary in _LISTS:
        name = re.sub("_s$", "_seconds", field)
        yield _family(GaugeMetricFamily, name, summary, label, dict(enumerate(status[field], 1)))
    holds = dict.fromkeys(Cause, 0) | status["holds"]
    yield _family(CounterMetricFamily, "holds", "Holds begun", "cause", holds)
    yield _family(CounterMetricFamily, "rejected", "Messages rejected", "cause", status["rejected"])
    for kind, name, summary, read in (
        (GaugeMetricFamily, "layer_up", "1 while connected", lambda link: link["state"] == "connected"),
        (CounterMetricFamily, "layer_retries", "Requests sent again", lambda link: link["retries"]),
        (CounterMetricFamily, "layer_losses", "Times that the layer was lost", lambda link: link["losses"]),
    ):
        yield _family(kind, name, summary, "layer", {link["layer"]: read(link) for link in status["layers"]})
    sockets = {socket["socket"]: socket["state"] == "connected" for socket in status["radio"]}
    yield _family(GaugeMetricFamily, "radio_up", "1 while a radio is connected", "socket", sockets)
    for field, summary in (
        ("tracks", "The radar's tracks"),
        ("radar_findings", "Faults that the radar names"),
    ):
        yield GaugeMetricFamily(f"isaccd_{field}", summary, value=len(status[field]))
    short = bool(status["shortfall"])
    yield GaugeMetricFamily(
        "isaccd_shortfall", "1 while streams are on under an uncertified min_rate", value=short
    )
    refused = bool(status["reload_error"])
    yield GaugeMetricFamily("isaccd_reload_refused", "1 if the last reload was refused", value=refused)
    if recorder := status["recorder"]:
        yield CounterMetricFamily("isaccd_recorder_dropped", "Records not written", value=recorder["dropped"])


class MetricsServer(Collector):
    def __init__(self, keys: MetricsKeys, status: Callable[[], Status]) -> None:
        assert keys.port is not None
        self._status = status
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        try:
            self._server, _ = start_http_server(keys.port, keys.address, registry)
        except (OSError, UnicodeError) as error:
            raise RunError(f"[metrics] cannot listen on {keys.address} port {keys.port}: {error}") from error

    def collect(self) -> Iterator[Metric]:
        try:
            status = self._status()
        except TimeoutError:
            status = None
        yield GaugeMetricFamily("isaccd_loop_up", "1 if the control loop answers", value=status is not None)
        if status is not None:
            yield from families(status)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
