"""`isaccd demo`: the real daemon against simulated boards and a simulated radio."""

import signal
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from ..model import Geometry, InputError, RunError
from ..simulation.channel.traced import read_traced_worlds
from ..simulation.channel.world import World
from ..simulation.hardware.multiport import flawed_stack
from ..simulation.scenarios.demo.bench import Bench, Settings, scheme_keys
from ..simulation.scenarios.demo.progress import start_in_view
from ..simulation.scenarios.demo.summary import describe, describe_stronger_wardens, run, streams_are
from ..wording import counted
from .arguments import positive, seed

EXAMPLES = """
isaccd demo
isaccd demo --embedded
isaccd demo --paper --seconds 30 --seed 2
isaccd demo --ofdm --record out/wardens
isaccd demo --ofdm --embedded --send photo.jpg --receive out
"""

_SECONDS = 10.0
# What the radio measures and how often, and how fast everybody walks.
_BANDWIDTH_HZ = 20e6
_SUBBANDS = 48
_RATE_HZ = 20.0
_SPEED_M_S = 0.01


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=positive,
        metavar="N",
        help=f"how long to run once the daemon is ready (default: {_SECONDS:g})",
    )
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help="picks the scene (default: 0)")
    parser.add_argument(
        "--log-format", choices=("text", "json"), help="show the daemon's whole log, and not a line a second"
    )
    parser.add_argument(
        "--embedded", action="store_true", help="embed the streams in the radar's noise, and do not add them"
    )
    shows = parser.add_mutually_exclusive_group()
    shows.add_argument("--paper", action="store_true", help="the paper's world: per-atom estimates, no flaws")
    shows.add_argument("--traced", type=Path, metavar="FILE", help="the scene --seed of a ray tracer's file")
    shows.add_argument("--faults", action="store_true", help="inject each fault in turn")
    shows.add_argument("--calibrate", action="store_true", help="a flawed stack before and after calibration")
    shows.add_argument(
        "--ofdm", action="store_true", help="the OFDM radio, with only samples through the air"
    )
    ofdm = parser.add_argument_group("with --ofdm, which counts --seconds from the first covert plan")
    ofdm.add_argument("--record", type=Path, metavar="DIR", help="write what each warden hears, as SigMF")
    ofdm.add_argument("--control", action="store_true", help="lift the wardens' limit, so that they detect")
    ofdm.add_argument(
        "--send", type=Path, metavar="FILE", help="send it to user 1, and end when it has arrived"
    )
    ofdm.add_argument("--receive", type=Path, metavar="DIR", help="where user 1 writes it, under its name")
    ofdm.add_argument(
        "--disturb",
        action="store_true",
        help="meanwhile lose 10%% of the frames, hold, and restart the daemon",
    )


def main(args: Namespace) -> int:
    _check_combination(args)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the bench is cleared away
    if args.send:
        from ..simulation.scenarios.ofdm.transfer import show_transfer

        return show_transfer(args.send, args.receive, args.seed, args.log_format, args.embedded, args.disturb)
    if args.ofdm:
        from ..simulation.scenarios.ofdm.demo import show_ofdm

        seconds = args.seconds or _SECONDS
        return show_ofdm(seconds, args.seed, args.log_format, args.record, args.control, args.embedded)
    if args.faults:
        from ..simulation.scenarios.drills.show import show_faults

        return show_faults(args.seconds, args.seed)
    if args.calibrate:
        from .calibrating.demo import show_calibration

        return show_calibration(args.seconds, args.seed, args.log_format)
    return _show_service(args)


def _check_combination(args: Namespace) -> None:
    if (args.record or args.control) and not args.ofdm:
        raise InputError("--record and --control need --ofdm")
    if (args.send or args.receive or args.disturb) and not (args.ofdm and args.send and args.receive):
        raise InputError("to send a file, give all of --ofdm, --send FILE and --receive DIR")
    if args.send and (args.seconds or args.record or args.control):
        raise InputError(
            "--send runs until the file has arrived: leave out --seconds, --record and --control"
        )
    if args.embedded and args.control:
        raise InputError(
            "--control lifts a limit that only additive streams have; "
            "the control for --embedded is the same demo without it"
        )
    if args.embedded and (args.faults or args.calibrate):
        raise InputError("--faults and --calibrate run additive streams only: leave out --embedded")


def _paper_bench(seed: int, scheme: Settings) -> tuple[Bench, str]:
    bench = Bench({"radio": {"channel_convention": "physical"}, **scheme}, seed=seed)
    config = bench.config
    return bench, (
        f"Estimates come at {bench.radio.rate_hz:g} Hz, lease_ms = {config.control.lease_ms:g}, "
        f"drift_per_s = {config.uncertainty.drift_per_s:g}"
    )


def _traced_scene(path: Path, geometry: Geometry, number: int) -> World:
    scenes = read_traced_worlds(path, geometry)
    if number >= len(scenes):
        raise InputError(f"--seed {number}: {path} holds the scenes 0 to {len(scenes) - 1}")
    return scenes[number]


def _measured_bench(seed: int, traced: Path | None, scheme: Settings) -> tuple[Bench, str]:
    settings = {
        "surface": {"propagation": "passive"},
        "radio": {"channel_convention": "physical", "estimates": "measured", "bandwidth_hz": _BANDWIDTH_HZ},
        "control": {"lease_ms": 250},
        **scheme,
    }
    geometry = Geometry(convention="physical")
    bench = Bench(
        settings,
        true_stack=flawed_stack(geometry, seed=seed),
        seed=seed,
        speed_m_s=_SPEED_M_S,
        rate_hz=_RATE_HZ,
        rows=_SUBBANDS,
        scene=None if traced is None else _traced_scene(traced, geometry, seed),
    )
    return bench, (
        f"The stack is flawed and has no calibration; {_BANDWIDTH_HZ / 1e6:g} MHz of multipath are "
        f"measured in {_SUBBANDS} subbands at {_RATE_HZ:g} Hz"
    )


def _show_service(args: Namespace) -> int:
    scheme = scheme_keys(args.embedded)
    if args.paper:
        bench, how = _paper_bench(args.seed, scheme)
    else:
        bench, how = _measured_bench(args.seed, args.traced, scheme)
    with bench:
        world, config = bench.radio.world, bench.config
        print(
            f"{counted(world.users, 'user')} and {counted(world.wardens, 'warden')} walk at "
            f"{world.speed_m_s:g} m/s. {streams_are(args.embedded)} All hardware is simulated.\n{how}.",
            flush=True,
        )
        start_in_view(bench, args.log_format)
        summary = run(bench, args.seconds or _SECONDS, args.seed)
    print(
        f"\n{describe(summary, config.service.covertness, float(np.max(config.service.min_rate)))}",
        flush=True,
    )
    if summary.covert_plans:
        print(f"\n{describe_stronger_wardens(summary, args.embedded)}", flush=True)
    if summary.violations:
        raise RunError("covert streams were on air in breach of their certificate")
    if not summary.covert_plans:
        raise RunError("covert streams never came on; the lines above say why, or the run was too short")
    return 0
