"""What each command of `python3 -m isaccd.sdr` does. Keys are printed as TOML, and remarks as comments."""

import argparse
import json
import signal
import threading
import time
from collections.abc import Mapping
from contextlib import closing

from ..errors import InputError, RunError
from ..protocol.atomic import rewrite
from .arrays import Fields
from .bench import capture_the_room, measure_the_device
from .cipher import require_cipher
from .client import RadioClient
from .config_edit import write_keys
from .ofdm.radio import OfdmRadio
from .ofdm.user import User
from .radar.capture import capture_bytes, is_capture, read_capture
from .settings import Settings, load_settings
from .soapy import SoapyFrontEnd, listen
from .usrp import checked_arguments, link_advice, radio_arguments

_PATTERN_TIMEOUT_S = 10.0


def run(args: argparse.Namespace) -> None:
    settings = load_settings(args.config)
    if settings.frame.encrypted:
        require_cipher()  # before a device is opened
    if args.role in ("user", "warden"):
        with closing(User(settings, f"{args.role} {args.number}")) as user:
            listen(settings, settings.receiver(user.name), user.feed, _stop_on_a_signal())
        return
    settings.check_the_pilots()
    {"check": _check, "measure": _measure, "capture": _capture, "radio": _radio}[args.role](settings, args)


def _check(settings: Settings, _: argparse.Namespace) -> None:
    """It opens no device. A flowgraph names its own, so `device` may be left out."""
    radio, empty_room = settings.radio, settings.radar.empty_room
    if radio.device:
        radio_arguments(settings)
    for receiver in settings.receivers.values():
        if receiver.device:
            checked_arguments(receiver.device)
    if empty_room is not None and empty_room.exists():
        read_capture(empty_room, settings)
    keys = settings.daemon_keys()
    keys["radio"] |= settings.power_keys() | settings.link_keys()
    _show(keys)
    print(f"# {link_advice(settings)}")
    print(f"# the radar's range cell is {settings.frame.range_cell_m:.3g} m")
    if radio.leak_db is None:
        print("# loop_delay_samples has not been measured: run `python3 -m isaccd.sdr measure`")


def _measure(settings: Settings, args: argparse.Namespace) -> None:
    with closing(SoapyFrontEnd(settings)) as front_end:
        measured = measure_the_device(settings, front_end)
    _show({"radio": measured.keys})
    print(f"# for the daemon's [radio]: echo_noise_dbm = {measured.echo_noise_dbm}")
    for warning in measured.warnings:
        print(f"# warning: {warning}")
    if not args.no_write:
        write_keys(args.config, "radio", measured.keys)
        print(f"# written to {args.config}")


def _capture(settings: Settings, _: argparse.Namespace) -> None:
    radio, path = settings.radio, settings.radar.empty_room
    if path is None:
        raise InputError('the capture needs a file: set [radar] empty_room = "empty-room.npz"')
    if path.exists() and not is_capture(path):
        raise InputError(f"empty_room = {str(path)!r} is some other file, and is left as it is")
    with (
        RadioClient(radio.csi, radio.plans, keys=radio.keys) as client,
        closing(SoapyFrontEnd(settings)) as front_end,
    ):
        pattern_id = _await_a_pattern(client, radio.plans)

        def wait(seconds: float) -> None:
            client.poll(seconds)
            if client.pattern_id != pattern_id:
                raise RunError("the pattern changed during the capture: run it again")

        capture = capture_the_room(settings, front_end, client.plan["states"], wait)
    rewrite(path, capture_bytes(capture, settings))
    print(f"# wrote {path}. It holds for this pattern alone, so give the daemon:")
    _show({"control": {"pattern": capture.states.tolist()}})


def _await_a_pattern(client: RadioClient, endpoint: str) -> int:
    """The daemon keeps its pattern for as long as it gets no measurement."""
    give_up_at = time.monotonic() + _PATTERN_TIMEOUT_S
    while (pattern_id := client.pattern_id) is None:
        if time.monotonic() > give_up_at:
            raise RunError(
                f"no plan with a latched pattern came from {endpoint}: the daemon must be running, "
                'with estimates = "measured"'
            )
        client.poll(give_up_at - time.monotonic())
    return pattern_id


def _radio(settings: Settings, _: argparse.Namespace) -> None:
    stop = _stop_on_a_signal()
    with closing(SoapyFrontEnd(settings)) as front_end, closing(OfdmRadio(settings, front_end)) as radio:
        radio.run(stop)


def _stop_on_a_signal() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop


def _show(sections: Mapping[str, Fields]) -> None:
    for section, keys in sections.items():
        print(f"[{section}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items()), sep="\n")
