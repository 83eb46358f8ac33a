"""The daemon's end of the radar's reports: a socket and a thread of their own, apart from the control loop.

Reports are for the operator. They reach the log, the status and the recording, and never a plan.
"""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import structlog
import zmq

from ...drivers.radio.curve import admit_only, load_keys
from ...drivers.radio.msgpack_codec import decode
from ...drivers.radio.settings import LinkSettings
from ...errors import InputError, RunError
from ...protocol.detection import RADAR_VERSION, probabilities
from ..recording.recorder import Recorder
from ..recording.records import Record
from ..recording.schema import RADAR_FIELDS, radar_record, wrong_field

log = structlog.get_logger()

_MAX_MESSAGE_BYTES = 2**20
_QUEUE = 64
# The thread rests this long after each report, so that no flood can keep the interpreter from the loop.
_REST_S = 0.005
_CLOSING_CHECK_MS = 100
# An older report no longer says where anybody is.
_FRESH_S = 2.0
_REPEAT_S = 30.0
_MOST_KINDS = 32


class RadarWatch:
    """Listens at `settings.detections` until it is closed."""

    def __init__(self, settings: LinkSettings, recorder: Recorder | None) -> None:
        assert settings.detections is not None
        self._recorder = recorder
        self._newest: tuple[float, Record] | None = None
        self._logged_at: dict[str, float] = {}
        self._closing = threading.Event()
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            if keys := load_keys(settings):
                admit_only(keys, context, stack)
            self._socket = socket = context.socket(zmq.SUB)
            stack.callback(socket.close, linger=0)
            socket.rcvhwm, socket.maxmsgsize, socket.ipv6 = (
                _QUEUE,
                _MAX_MESSAGE_BYTES,
                "[" in settings.detections,
            )
            for option in (zmq.TCP_KEEPALIVE, zmq.TCP_KEEPALIVE_IDLE, zmq.TCP_KEEPALIVE_INTVL):
                socket.set(option, 1)
            if keys:
                socket.curve_secretkey, socket.curve_server, socket.zap_domain = keys.secret, True, b"isaccd"
            socket.subscribe(b"")
            try:
                socket.connect(settings.detections)
            except zmq.ZMQError as error:
                raise RunError(f"[radio] detections = {settings.detections!r}: {error}") from error
            self._opened = stack.pop_all()
        self._thread = threading.Thread(target=self._listen, name="radar", daemon=True)
        self._thread.start()

    def status(self, sensing_sinr_db: Sequence[float]) -> dict[str, Any]:
        """The status fields of the radar, for a plan with these sensing SINRs."""
        if (newest := self._newest) is None:
            return no_radar()
        age_s, report = time.monotonic() - newest[0], newest[1]
        if age_s > _FRESH_S:
            return no_radar() | {"radar_age_ms": 1000 * age_s}
        return {
            "radar_age_ms": 1000 * age_s,
            "radar_background": report["background"],
            "radar_noise_dbm": report["noise_dbm"],
            "radar_findings": list(report["findings"].values()),
            "detections": report["detections"],
            "tracks": report["tracks"],
            "detection_probability": probabilities(sensing_sinr_db, report),
        }

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._opened.close()

    def _listen(self) -> None:
        while not self._closing.wait(_REST_S):
            if self._socket.poll(_CLOSING_CHECK_MS):
                try:
                    self._take(decode(memoryview(self._socket.recv_multipart()[-1])))
                except InputError as error:
                    self._warn("", f"a message on detections cannot be read: {error}")

    def _take(self, message: dict[str, Any]) -> None:
        version, kind = message.get("v"), message.get("type")
        if not (type(version) is int and type(kind) is str and (version, kind) == (RADAR_VERSION, "radar")):
            self._warn("", f"a message on detections is no radar report of version {RADAR_VERSION}")
            return
        record = {name: message.get(name) for name in RADAR_FIELDS} | {"type": kind, "time": time.time()}
        if name := wrong_field(record):
            self._warn("", f"a radar report has no valid {name}, and is left out")
            return
        record = radar_record(record)
        self._log_tracks(self._newest[1]["tracks"] if self._newest else [], record["tracks"])
        self._newest = time.monotonic(), record
        for finding, text in record["findings"].items():
            self._warn(finding, text)
        if self._recorder is not None:
            self._recorder.radar(record)

    def _log_tracks(self, before: Sequence[Record], now: Sequence[Record]) -> None:
        for state, these, others in (("found", now, before), ("lost", before, now)):
            for track in these:
                if all(track["id"] != other["id"] for other in others):
                    log.info("track", state=state, id=track["id"], range_m=round(track["range_m"], 1))

    def _warn(self, kind: str, text: str) -> None:
        now = time.monotonic()
        self._logged_at = {each: at for each, at in self._logged_at.items() if now < at + _REPEAT_S}
        if kind not in self._logged_at and len(self._logged_at) < _MOST_KINDS:
            self._logged_at[kind] = now
            log.warning("radar", detail=text)


def no_radar() -> dict[str, Any]:
    """The status fields while no report is fresh."""
    lists = {name: [] for name in ("radar_findings", "detections", "tracks", "detection_probability")}
    return dict.fromkeys(("radar_age_ms", "radar_background", "radar_noise_dbm")) | lists
