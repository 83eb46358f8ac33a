"""`python3 -m isaccd.sdr`: the OFDM radio and its receivers on SoapySDR, in a Python with its bindings."""

import argparse
import os
import signal
import sys
import threading
from contextlib import closing

from ..errors import InputError, RunError
from .log import show_the_log


def main() -> int:
    # Threaded BLAS on small matrices is far slower, and it reads this when numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    args = _parse()
    show_the_log()
    try:
        _run(args)
    except (InputError, RunError) as error:
        print(f"isaccd.sdr: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m isaccd.sdr", description="An OFDM radio for isaccd.")
    roles = parser.add_subparsers(dest="role", required=True)
    for role, summary in (
        ("check", "validate the config, and print the daemon's keys that go with it"),
        ("radio", "run the transmitter and its radar"),
        ("user", "run one user's receiver"),
        ("warden", "run the receiver that stands in for one warden"),
    ):
        command = roles.add_parser(role, help=summary)
        if role in ("user", "warden"):
            command.add_argument("number", type=int, help="its place in the config, from 1")
        command.add_argument("--config", required=True, metavar="FILE", help="see docs/sdr.md")
    return parser.parse_args()


def _run(args: argparse.Namespace) -> None:
    from .cipher import require_cipher
    from .ofdm.radio import OfdmRadio
    from .ofdm.user import User
    from .settings import load_settings
    from .soapy import SoapyFrontEnd, listen

    settings = load_settings(args.config)
    if settings.frame.encrypted:
        require_cipher()  # before a device is opened
    if args.role == "check":
        for section, keys in settings.daemon_keys().items():
            print(f"[{section}]", *(f"{key} = {value!r}" for key, value in keys.items()), sep="\n")
        return
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    if args.role == "radio":
        with closing(SoapyFrontEnd(settings)) as front_end, closing(OfdmRadio(settings, front_end)) as radio:
            radio.run(stop)
    else:
        with closing(User(settings, f"{args.role} {args.number}")) as user:
            listen(settings, settings.receiver(user.name), user.feed, stop)


if __name__ == "__main__":
    sys.exit(main())
