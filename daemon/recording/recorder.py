"""Turning the loop's events into records. The loop only queues them, and `Writer` does the rest."""

import time
from dataclasses import asdict
from typing import Any

from ... import __version__
from ...csi.measured import Measured
from ...csi.tracks import TRACK_FIELDS
from ...drivers.layers.events import Confirmed, Connected, LayerEvent, Lost
from ...drivers.radio.link import Measurement
from ..config import Config
from ..loop.measuring import Assessment
from .records import BAND, RADII, Record
from .writer import Writer


class Recorder:
    """Has a method for each type of record."""

    def __init__(self, config: Config) -> None:
        self._writer = Writer(config.recorder)
        self._tickets: dict[int, int] = {}
        self._estimates = self._configs = 0
        self.config(config)

    def config(self, config: Config) -> None:
        self._configs += 1
        head = {"id": self._configs, "version": __version__}
        self._writer.put("config", lambda: head | _config(config))

    def estimate(self, measurement: Measurement, assessment: Assessment | None = None) -> None:
        self._estimates += 1
        age_s = time.monotonic() - measurement.measured_at
        head = {"id": self._estimates, "seq": measurement.seq, "age_s": age_s, "duty": measurement.duty}
        if assessment is None:
            self._writer.put("estimate", lambda: head | _per_atom(measurement))
        else:
            self._writer.put("estimate", lambda: head | _measured(measurement, assessment))

    def plan(self, fields: dict[str, Any], solve_ms: float | None, latency_ms: float | None) -> None:
        """A covert plan always belongs to the newest estimate and config."""
        record = fields | {"estimate": self._estimates, "config": self._configs}
        record |= {"solve_ms": solve_ms, "latency_ms": latency_ms}
        self._writer.put("plan", lambda: record)

    def layer(self, event: LayerEvent) -> None:
        if isinstance(event, Connected | Lost):
            self._writer.put("layer", lambda: {"event": type(event).__name__.lower(), **asdict(event)})
        elif isinstance(event, Confirmed) and self._tickets.get(event.layer) != event.ticket:
            self._tickets[event.layer] = event.ticket
            self._writer.put("layer", lambda: {"layer": event.layer, "event": "latched"})

    def radar(self, record: Record) -> None:
        """Call it from the radar's own thread."""
        self._writer.put("radar", lambda: record)

    def status(self) -> dict[str, Any]:
        return self._writer.status()

    def close(self) -> None:
        self._writer.close()


def _config(config: Config) -> Record:
    return {"toml": config.as_toml(), "calibration": config.calibration and config.calibration.to_bytes()}


def _per_atom(measurement: Measurement) -> Record:
    fields = measurement.fields
    given = [name for name in RADII if fields.get(name) is not None]
    if any(fields.get(name) is not None for name in TRACK_FIELDS):  # a track's radius is its own
        given.append("a_radius")
    return {"given": given, **vars(measurement.estimate)}


def _measured(measurement: Measurement, assessment: Assessment) -> Record:
    """What the radio sent, and its uncertainty balls, which also depend on earlier measurements."""
    measured = measurement.estimate
    post_hoc_check = assessment.post_hoc_check
    assert isinstance(measured, Measured)
    return {
        "pattern_id": measurement.pattern_id,
        "users": measured.to_users,
        "user_noise": measured.user_noise,
        "echoes": measured.echoes,
        "echo_noise": measured.echo_noise,
        "wardens": measured.to_wardens,
        "warden_noise": measured.warden_noise,
        "band": {name: getattr(assessment.band, name) for name in BAND},
        "life_s": assessment.prediction.validity_s,
        "doubt": assessment.hold and str(assessment.hold),
        "measured_dep_margin": post_hoc_check and post_hoc_check.dep_margin.tolist(),
        "measured_rate": post_hoc_check and post_hoc_check.rate.tolist(),
        "missed": assessment.missed,
    }
