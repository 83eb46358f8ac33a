"""`isaccd rehearse`: the real loop at a simulated site, and what limits it there."""

import argparse
import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from ..daemon.printable import printable
from ..simulation.scenarios.baselines import LIVE_BASELINES, lab_for
from ..simulation.scenarios.batch.progress import progress
from ..simulation.scenarios.rehearse.advice import advise
from ..simulation.scenarios.rehearse.limits import limit_of
from ..simulation.scenarios.rehearse.outcome import rehearse
from ..simulation.scenarios.rehearse.remedies import Remedy
from ..simulation.scenarios.rehearse.summary import as_object, describe
from ..simulation.sites.changes import parse_change
from ..simulation.sites.keys import LEVELS
from ..simulation.sites.lab import Files
from ..wording import quantity
from .arguments import positive, seed
from .terminal import say, typed_text

EXAMPLES = """
isaccd rehearse examples/sites/b210-room.toml
isaccd rehearse room.toml --config lab.toml --level samples
isaccd rehearse room.toml --set site.radio.isolation_db=35 --json
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site's TOML file")
    add("--config", type=Path, metavar="F", help="the daemon's (default: NAME.isaccd.toml beside NAME.toml)")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--figure",
        type=Path,
        metavar="PNG",
        help="gets the picture (default: out/NAME.png; none with --json)",
    )
    add("--level", choices=LEVELS, help="of detail, in place of the site's; samples takes longer")
    add("--seconds", type=positive, metavar="N", help="of simulated time, in place of the site's")
    add("--seed", type=seed, metavar="N", help="picks the flaws and the fading, in place of the site's")
    add(
        "--method",
        metavar="NAME",
        help=f"in place of the config's, or a baseline: {', '.join(LIVE_BASELINES)}",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, such as site.radio.isolation_db=50 or config.service.min_rate=1",
    )


def main(args: argparse.Namespace) -> int:
    changes = dict(parse_change(typed_text(text)) for text in args.set)
    run = {f"site.run.{name}": getattr(args, name) for name in ("level", "seconds", "seed")}
    changes |= {name: value for name, value in run.items() if value is not None}
    files = Files.read(args.site, args.config).changed(changes)
    lab = lab_for(files, args.method)
    lab.config.method().check_loads()

    duration = quantity(lab.site.run.seconds, "s")
    say(f"Rehearsing {duration} on {lab.site.run.level}. The first run compiles the solver.")
    with progress("simulated seconds", lab.site.run.seconds) as reached:
        outcome = rehearse(lab, args.method, reached)
    limit = limit_of(outcome)

    def watch(remedy: Remedy, seconds: float) -> AbstractContextManager[Callable[[float], None]]:
        say(f"Trying a remedy: {remedy.text}.")
        return progress("simulated seconds", seconds)

    advice = advise(files, outcome, limit, watch)
    if args.json:
        print(json.dumps(as_object(outcome, limit, advice)), flush=True)
    else:
        print("\n".join(map(printable, describe(outcome, limit, advice))), flush=True)
    if args.figure or not args.json:
        from ..simulation.scenarios.batch.figures import save_figure
        from ..simulation.scenarios.rehearse.picture import draw

        path = args.figure or Path("out", args.site.with_suffix(".png").name)
        save_figure(path, draw(outcome, limit, printable(args.site.name)))
        say(f"The site and the beams are drawn in {path}")
    return 0
