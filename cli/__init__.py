"""The command line.

Each command is a module with `EXAMPLES`, `add_arguments(parser)` and `main(args) -> exit status`.
"""

import argparse
import textwrap
from pathlib import Path
from typing import Any


def add_command(commands: Any, name: str, summary: str, examples: str = "") -> argparse.ArgumentParser:
    """Add one to what `add_subparsers` returned. `examples` has one on each line."""
    return commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + textwrap.indent(examples.strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="F", help="TOML file (default: the paper's system)")
