"""`isaccd hold`: stop covert streams until `isaccd resume`. It returns once they are off the air."""

import argparse
import time

from ..daemon.control_socket import request
from . import add_config_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--reason", default="", metavar="TEXT", help="shown in the log and by `status`")


def main(args: argparse.Namespace) -> int:
    status = request(args.config, {"command": "hold", "reason": args.reason[:200]}, timeout_s=10)
    while status["state"] == "hold" and status["cause"] == "operator" and not status["radio_quiet"]:
        time.sleep(0.02)
        status = request(args.config, {"command": "status"})
    print("covert streams are held until `isaccd resume`, also across restarts")
    return 0
