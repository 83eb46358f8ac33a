"""`isaccd reload`: what SIGHUP does, but with the outcome printed and in the exit status."""

import argparse

from ..daemon.printable import printable
from ..daemon.service.control_socket import request
from . import add_config_argument

EXAMPLES = """
isaccd reload --config lab.toml
"""

add_arguments = add_config_argument


def main(args: argparse.Namespace) -> int:
    outcome = request(args.config, {"command": "reload"}, timeout_s=60)
    for change in outcome["changes"] or ["nothing that a reload applies has changed"]:
        print(printable(change))
    for key in outcome["needs_restart"]:
        print(f"{key} keeps its old value until a restart")
    return 0
