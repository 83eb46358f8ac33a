"""`python3 -m isaccd.sdr`: the OFDM radio and its receivers on SoapySDR, in a Python with its bindings."""

import argparse
import os
import sys
from pathlib import Path

from ..errors import InputError, RunError
from .log import show_the_log

_INTERRUPTED = 130


def main() -> int:
    # Threaded BLAS on small matrices is far slower, and it reads this when numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    args = _parse()
    show_the_log()
    from .commands import run

    try:
        run(args)
    except (InputError, RunError) as error:
        print(f"isaccd.sdr: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m isaccd.sdr", description="An OFDM radio for isaccd.")
    roles = parser.add_subparsers(dest="role", required=True)
    for role, summary in (
        ("check", "validate the config, and print the daemon's keys that go with it"),
        ("measure", "measure the loop delay, the leak and the noise floor, and write them into the config"),
        ("capture", "capture the empty room under the pattern that the daemon has latched"),
        ("radio", "run the transmitter and its radar"),
        ("user", "run one user's receiver"),
        ("warden", "run one warden's reference receiver"),
    ):
        command = roles.add_parser(role, help=summary, description=summary)
        if role in ("user", "warden"):
            command.add_argument("number", type=int, help="its place in the config, from 1")
        command.add_argument("--config", type=Path, required=True, metavar="FILE", help="see docs/sdr.md")
        if role == "measure":
            command.add_argument("--no-write", action="store_true", help="only print the keys")
    return parser.parse_args()


if __name__ == "__main__":
    sys.exit(main())
