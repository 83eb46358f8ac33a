"""The daemon as a process: start, signals, requests from the operator, reloads and exit."""

import gc
import os
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn, Protocol, TypeVar

import structlog

from ... import __version__
from ...drivers.gate import Gate
from ...drivers.layers.bank import LayerBank
from ...drivers.layers.spec import real_ports
from ...drivers.radio.curve import load_keys
from ...drivers.radio.link import RadioLink
from ...errors import InputError, RunError
from ...kernels import kernel_cache
from ...optimizer.realtime import warm_up
from ..config import Config, load_config
from ..config.advice import config_warnings, passivity_note
from ..loop.controller import Controller
from ..loop.mailbox import BackgroundJobs, Mailbox
from ..loop.safety import Cause
from ..loop.setup import Setup
from ..printable import encodable
from ..recording.recorder import Recorder
from ..reporting.logs import LogWriter
from ..reporting.monitor import Monitor
from ..reporting.plan_log import certificate_fields
from ..reporting.radar_watch import RadarWatch, no_radar
from ..reporting.socket_log import SocketLog
from ..reporting.status import snapshot
from .control_socket import ControlServer, Message
from .heartbeat import Heartbeat
from .model_hold import ModelHoldKeeper
from .notify import Notifier
from .pattern_file import PatternFile
from .reloading import prepare_reload
from .state_dir import StateDir, default_folder

log = structlog.get_logger()

# How long the loop waits for the interpreter while another thread has it. Python's default is 5 ms.
_SWITCH_INTERVAL_S = 2e-4
_MAX_REASON_CHARACTERS = 200
_COMPILING = "compiling the solver's kernels, which takes a minute or two and only on the first start"
_NOT_KEPT = "every start compiles the kernels again until NUMBA_CACHE_DIR names a folder with room"


class _HasClose(Protocol):
    def close(self) -> object: ...


Closable = TypeVar("Closable", bound=_HasClose)


def run_and_exit(path: Path | None, observe_only: bool, log_format: str) -> NoReturn:
    """Be the daemon, and end the process with its exit status."""
    logs = LogWriter(log_format)
    status = 0
    try:
        Daemon(path, observe_only, logs).run()
        log.info("stopped")
    except (InputError, RunError) as error:
        status = 2 if isinstance(error, InputError) else 1
        for line in str(error).split("\n"):
            log.error("cannot_run", detail=line)
    except Exception:
        status = 1
        log.exception("crashed")
    logs.close()
    # Everything is closed. The interpreter's own exit could wait for, or trip over, a thread that is
    # still inside a solver.
    os._exit(status)


class Daemon:
    """Opens everything in order, runs the loop on this thread, and answers the operator on others."""

    def __init__(self, path: Path | None, observe_only: bool, logs: LogWriter) -> None:
        self._path = path
        self._observe_only = observe_only
        self._logs = logs
        self._mailbox = Mailbox()
        self._notifier = Notifier()
        self._reloads = BackgroundJobs("reload")
        self._operator = threading.Lock()  # one hold, resume or reload at a time
        self._ready = threading.Event()
        self._stop = False
        self._starting = "loading the solver's kernels"
        self._config_state: Message = {"reload_error": "", "needs_restart": []}

    def run(self) -> None:
        self._handle_signals()
        threading.excepthook = self._thread_died
        setup = Setup.of(self._load())
        config = setup.config
        specs = config.layer_specs(setup.stack)
        settings = config.link_settings()
        load_keys(settings)
        self._logs.level = config.daemon.log_level
        with ExitStack() as opened:

            def keep(resource: Closable) -> Closable:
                opened.callback(resource.close)
                return resource

            # Claim the state folder, the ports and the endpoints, and learn what a predecessor promised.
            keep(self._notifier)
            self._state = keep(StateDir(config.daemon.state_dir or default_folder(config.radio.plans)))
            observing = config.control.observe_only
            self._gate = keep(Gate([] if observing else real_ports(specs), settings))
            self._inherited_lease_s = max(self._state.inherited_lease_s, self._gate.inherited_lease_s)
            self._longest_lease_s = 0.0
            self._announce(config)
            waited_s = max(config.lease_s, self._inherited_lease_s) + setup.rules.expiry_guard_s
            self._predecessor_quiet_at = time.monotonic() + waited_s

            # From here on commands are answered, also while the kernels are compiled.
            self._model_hold = keep(ModelHoldKeeper(self._state))
            keep(ControlServer(self._state.folder, self._answer))
            self._introduce(setup)
            self._pattern_file = None if observing else keep(PatternFile(self._state.folder))
            inherited = self._pattern_file and self._pattern_file.inherited(setup)
            recorder = keep(Recorder(config)) if config.recorder.directory else None
            if config.metrics.port is not None:
                from ..reporting.metrics import MetricsServer

                keep(MetricsServer(config.metrics, self._status))
            if not warm_up(self._say_compiling, lambda: self._stop):
                return
            if kernel_cache.troubles:
                log.warning("kernels_not_kept", detail=f"{kernel_cache.troubles[0]}; {_NOT_KEPT}")

            # Only now does the radio hear from us. The bank opens no port until the safety rule says so.
            self._bank = None if observing else keep(LayerBank(specs, self._mailbox.wake, self._gate))
            self._link = keep(RadioLink(settings, config.estimate_format()))
            self._radar = keep(RadarWatch(settings, recorder)) if settings.detections else None
            self._monitor = Monitor(config, recorder)
            self._controller = Controller(
                setup,
                self._link,
                self._bank,
                self._mailbox,
                self._monitor,
                self._inherited_lease_s,
                inherited=inherited,
            )
            self._serve()

    def _serve(self) -> None:
        self._heartbeat = Heartbeat(self._monitor, self._snapshot, self._notifier)
        self._socket_log = SocketLog(self._link.sockets)
        self._inherited_until: float | None = time.monotonic() + self._inherited_lease_s
        with self._operator:
            self._controller.set_operator_hold(self._state.operator_hold)
            if detail := self._model_hold.inherited(self._controller.setup.config):
                self._controller.inherit_model_hold(detail)
            self._ready.set()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        gc.freeze()  # a full collection over numba's objects would stall the loop for 100 ms
        radio = self._controller.setup.config.radio
        log.info("ready", csi=radio.csi, plans=radio.plans, state_dir=str(self._state.folder))
        self._notifier.ready()
        try:
            self._controller.run(lambda: self._stop, self._tick)
        finally:
            self._gate.finished(self._controller.safety.quiet_at)
            self._notifier.stopping()
            self._monitor.flush()
            self._heartbeat.summarise()

    def _tick(self, now: float) -> None:
        self._notifier.feed(now)
        controller = self._controller
        self._model_hold.follow(controller.safety.vetoes.get(Cause.MODEL), controller.setup.config, now)
        if self._pattern_file is not None:
            self._pattern_file.follow(controller.source.learnt, controller.setup.config, now)
        self._monitor.tick(now)
        self._heartbeat.tick(now)
        self._socket_log.tick(now)
        if self._inherited_until is not None and now > self._inherited_until:
            self._inherited_until = None
            self._reloads.submit(self._forget_inherited_lease)

    def _announce(self, config: Config) -> None:
        """Tell later processes of a lease before any plan has it."""
        if not config.control.observe_only:
            self._gate.promise(config.lease_s + config.control.expiry_guard_ms / 1000)
        if config.lease_s > self._longest_lease_s:
            self._state.announce(self._path, max(config.lease_s, self._inherited_lease_s))
            self._longest_lease_s = config.lease_s

    def _forget_inherited_lease(self) -> None:
        with self._operator, suppress(RunError):  # if it fails, a successor only waits longer than it must
            self._state.announce(self._path, self._longest_lease_s)

    def _load(self) -> Config:
        config = load_config(self._path)
        if self._observe_only:
            return replace(config, control=replace(config.control, observe_only=True))
        return config

    def _handle_signals(self) -> None:
        def stop(*_: object) -> None:
            self._stop = True
            self._mailbox.wake()

        signal.signal(signal.SIGTERM, stop)
        signal.signal(signal.SIGINT, stop)
        # A handler interrupts the loop anywhere, so it takes no lock and only posts.
        signal.signal(
            signal.SIGHUP, lambda *_: self._mailbox.post(partial(self._reloads.submit, self._hangup))
        )

    def _thread_died(self, death: threading.ExceptHookArgs) -> None:
        """A daemon that lacks a thread may no longer hear its operator or its boards, so it stops."""
        name = death.thread.name if death.thread else "unknown"
        log.error("thread_died", thread=name, exc_info=death.exc_value)

        def fail() -> None:
            raise RunError(f"the thread {name!r} died, and only a restart brings it back")

        self._mailbox.post(fail)

    def _introduce(self, setup: Setup) -> None:
        config = setup.config
        log.info("starting", version=__version__, pid=os.getpid(), config=config.source)
        for heading, values in config.tables():
            if values:
                log.info("config", section=heading.strip("[]"), **values)
        if config.calibration is not None:
            log.info("calibration", detail=config.calibration.summary())
        if not config.measured and (note := passivity_note(setup.stack)):
            log.info("model", detail=note)
        for warning in config_warnings(config):
            log.warning("config_warning", detail=warning)

    def _say_compiling(self) -> None:
        self._starting = _COMPILING
        log.info("compiling", detail=_COMPILING)
        self._notifier.status(_COMPILING)

    # What follows runs in other threads, and reaches the loop through the mailbox.

    def _answer(self, request: Message) -> Message:
        match request.get("command"):
            case "status":
                return self._status()
            case "hold":
                note = encodable(
                    str(request.get("reason") or "held by `isaccd hold`")[:_MAX_REASON_CHARACTERS]
                )
                self._set_operator_hold(f"{note}, since {time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())}")
                return self._status()
            case "resume":
                self._set_operator_hold(None)
                return self._status()
            case "reload":
                return self._reload()
        raise InputError("the command must be status, hold, resume or reload")

    def _status(self) -> Message:
        identity = {"version": __version__, "pid": os.getpid(), "config": str(self._path or "")}
        if self._ready.is_set():
            monitor = self._monitor
            status, plan = self._mailbox.ask(lambda: (self._snapshot(), monitor.plan))
            status |= (certificate_fields(plan, monitor.bandwidth_hz) if plan else {}) | self._config_state
            status |= self._radar.status(status["sensing_sinr_db"]) if self._radar else no_radar()
        else:
            status = {
                "state": "starting",
                "covert": False,
                "cause": "starting",
                "reason": f"{Cause.STARTING}: {self._starting}",
                "radio_quiet": time.monotonic() >= self._predecessor_quiet_at,
            }
        return identity | status | {"radio_quiet": status["radio_quiet"] and self._gate.wait_s == 0}

    def _snapshot(self) -> Message:
        return snapshot(self._controller, self._monitor, self._bank, self._link)

    def _set_operator_hold(self, detail: str | None) -> None:
        """A hold acts before it is saved and ends only after that is, so a bad disk errs to safety."""
        with self._operator:
            running = self._ready.is_set()
            if detail is None:
                self._model_hold.lift()
                self._state.save_operator_hold(None)
            if running:
                self._mailbox.post(partial(self._controller.set_operator_hold, detail))
                self._mailbox.post(self._model_hold.recheck)
            if detail is not None:
                try:
                    self._state.save_operator_hold(detail)
                except RunError as error:
                    raise RunError(f"the hold will not survive a restart: {error}") from error

    def _hangup(self) -> None:
        with suppress(InputError, RunError):  # it has been logged
            self._reload()

    def _reload(self) -> Message:
        self._ready.wait()
        with self._operator:
            self._notifier.reloading()
            try:
                return self._apply_reload()
            except (InputError, RunError) as error:
                self._config_state = self._config_state | {"reload_error": str(error)}
                log.error("reload_refused", detail=f"{error}; the old config stays in force")
                raise
            finally:
                self._notifier.ready()

    def _apply_reload(self) -> Message:
        setup, changes, waiting = prepare_reload(self._controller.setup, self._load())
        self._announce(setup.config)

        def switch() -> None:
            self._logs.level = setup.config.daemon.log_level
            self._monitor.reconfigured(setup.config)
            self._controller.use(setup)
            log.info("reloaded", changes=changes)

        self._mailbox.ask(switch, timeout_s=None)
        self._config_state = {"reload_error": "", "needs_restart": waiting}
        if waiting:
            log.warning("restart_needed", keys=waiting, detail="these keep their old values until a restart")
        for warning in config_warnings(setup.config):
            log.warning("config_warning", detail=warning)
        return {"changes": changes, "needs_restart": waiting}
