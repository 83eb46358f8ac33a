"""Turning the loop's events into records. Nothing here waits for the disk."""

import secrets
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
from .records import BAND, RADII, Record, frame
from .writer import Writer

# So many that two daemons never come near each other, and few enough for a reader that has only doubles.
_FIRST_NUMBERS = 2**52


class Recorder:
    """Collects the records of one step of the loop, and numbers them so that a loss shows as a gap."""

    def __init__(self, config: Config) -> None:
        self._writer = Writer(config.recorder)
        self._pending: list[Record] = []
        self._tickets: dict[int, int] = {}
        self._estimates = self._configs = 0
        self._number = secrets.randbelow(_FIRST_NUMBERS)
        self.config(config)

    def config(self, config: Config) -> None:
        self._configs += 1
        calibration = config.calibration and config.calibration.to_bytes()
        self._add(
            "config", id=self._configs, version=__version__, toml=config.as_toml(), calibration=calibration
        )

    def estimate(self, measurement: Measurement, assessment: Assessment | None = None) -> None:
        self._estimates += 1
        age_s = time.monotonic() - measurement.measured_at
        content = _per_atom(measurement) if assessment is None else _measured(measurement, assessment)
        self._add("estimate", id=self._estimates, seq=measurement.seq, age_s=age_s, **content)

    def plan(self, fields: dict[str, Any], solve_ms: float | None, latency_ms: float | None) -> None:
        """A covert plan always belongs to the newest estimate and config."""
        links = {"estimate": self._estimates, "config": self._configs}
        self._pending.append(fields | links | {"solve_ms": solve_ms, "latency_ms": latency_ms})

    def layer(self, event: LayerEvent) -> None:
        if isinstance(event, Connected | Lost):
            self._add("layer", event=type(event).__name__.lower(), **asdict(event))
        elif isinstance(event, Confirmed) and self._tickets.get(event.layer) != event.ticket:
            self._tickets[event.layer] = event.ticket
            self._add("layer", event="latched", layer=event.layer)

    def radar(self, record: Record) -> None:
        """From the radar's own thread. Its records are not numbered, since the loop's count is the loop's."""
        self._writer.put("radar", frame(record))

    def flush(self) -> None:
        """The loop calls this once its plan is out, so encoding adds nothing to the latency."""
        for record in self._pending:
            if record["type"] != "config":  # each file begins with it, so it cannot go missing
                self._number += 1
                record["n"] = self._number
            self._writer.put(record["type"], frame(record))
        self._pending.clear()

    def status(self) -> dict[str, Any]:
        return self._writer.status()

    def close(self) -> None:
        self.flush()
        self._writer.close()

    def _add(self, kind: str, **fields: Any) -> None:
        self._pending.append({"type": kind, "time": time.time(), **fields})


def _per_atom(measurement: Measurement) -> Record:
    fields = measurement.fields
    given = [name for name in RADII if fields.get(name) is not None]
    if any(fields.get(name) is not None for name in TRACK_FIELDS):  # a track's radius is its own
        given.append("a_radius")
    return {"given": given, **vars(measurement.estimate)}


def _measured(measurement: Measurement, assessment: Assessment) -> Record:
    """What the radio sent, and the balls that were put round it, which took earlier measurements too."""
    measured = measurement.estimate
    hindsight = assessment.hindsight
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
        "life_s": assessment.outlook.life_s,
        "doubt": assessment.hold and str(assessment.hold),
        "measured_dep_margin": hindsight and hindsight.dep_margin.tolist(),
        "measured_rate": hindsight and hindsight.rate.tolist(),
        "missed": assessment.missed,
    }
