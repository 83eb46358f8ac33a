#!/usr/bin/env python3
"""Stand-ins for the hardware that a config names: its boards, and a radio that measures through them.

The stack has flaws that the config does not know of, and three users and two wardens stand in a street.
docs/walk-through.md uses it. Ctrl-C ends it, and says whether any promise was broken on air.
"""

import argparse
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from isaccd import InputError, RunError, load_config
from isaccd.drivers.simulated.board import SimulatedBoard
from isaccd.simulation.channel.multipath import make_multipath_world
from isaccd.simulation.hardware.multiport import flawed_stack
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.hardware.radio import SimulatedRadio
from isaccd.simulation.judge.airings import Judge

RATE_HZ = 20.0


def run(path: Path) -> int:
    config = load_config(path)
    specs = config.layer_specs(config.stack())
    if not config.measured or not all(spec.port for spec in specs):
        raise InputError(f'{path} needs estimates = "measured" and a port for each layer, as in lab.toml')
    for spec in specs:
        if Path(spec.port).exists():
            raise InputError(f"{spec.port} exists: is a real board there, or another desk?")

    geometry = config.geometry()
    pilots = Pilots(config.bandwidth_hz)
    with ExitStack() as parts:
        boards = [parts.enter_context(closing(SimulatedBoard(spec, spec.port))) for spec in specs]
        judge = Judge(flawed_stack(geometry), boards, config.make_service(), pilots=pilots)
        radio = SimulatedRadio(
            config.radio.csi,
            config.radio.plans,
            make_multipath_world(geometry, seed=0),
            RATE_HZ,
            pilots=pilots,
            latched=lambda: judge.pattern([board.codes for board in boards]),
        )
        parts.callback(radio.close)
        radio.on_airing.append(judge.judge)
        print(f"{len(boards)} boards are plugged in, and the radio sends on {config.radio.csi}", flush=True)
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(0.1)
                radio.check()
    print(f"{judge.covert_s:.1f} s of covert streams, {len(judge.violations)} promises broken")
    return 1 if judge.violations else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="the daemon's config")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(run(parser.parse_args().config))
    except (InputError, RunError) as error:
        sys.exit(str(error))
