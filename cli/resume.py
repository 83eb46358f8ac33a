"""`isaccd resume`: lift the operator's hold."""

import argparse

from ..daemon.printable import printable
from ..daemon.service.control_socket import request
from . import add_config_argument

EXAMPLES = """
isaccd resume --config lab.toml
"""

add_arguments = add_config_argument


def main(args: argparse.Namespace) -> int:
    request(args.config, {"command": "resume"}, timeout_s=10)
    status = request(args.config, {"command": "status"})  # by now the loop has decided anew
    print("resumed" if status["covert"] else f"resumed, but held for now: {printable(status['reason'])}")
    return 0
