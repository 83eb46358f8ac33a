"""`isaccd hold`: stop covert streams until `isaccd resume`. It returns once they are off the air."""

import argparse
import time

from ..daemon.service.control_socket import request
from ..errors import RunError
from . import add_config_argument
from .terminal import typed_text

EXAMPLES = """
isaccd hold --config lab.toml --reason "moving the antennas"
"""

_POLL_S = 0.02
# The daemon keeps no more, and refuses a long request.
_MAX_REASON_LENGTH = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--reason", default="", metavar="TEXT", help="shown in the log and by `status`")


def main(args: argparse.Namespace) -> int:
    reason = typed_text(args.reason)[:_MAX_REASON_LENGTH]
    status = request(args.config, {"command": "hold", "reason": reason}, timeout_s=10)
    while status["state"] == "starting" or status["cause"] == "operator":
        if status.get("radio_quiet"):
            print("covert streams are held until `isaccd resume`, also across restarts")
            return 0
        time.sleep(_POLL_S)
        status = request(args.config, {"command": "status"})
    raise RunError("the hold was lifted with `isaccd resume` before the radio fell quiet")
