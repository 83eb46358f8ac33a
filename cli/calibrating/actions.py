"""What each `isaccd calibrate` command does. Each imports its own heavy libraries."""

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...calibration.cells.readings import cell_tables
from ...calibration.cells.report import ReadReport
from ...calibration.store.describe import as_json, describe
from ...calibration.store.file import Calibration, load_calibration, save_calibration, timestamp
from ...daemon.config import Config, load_config
from ...daemon.printable import printable
from ...model import Geometry, InputError, Real, RunError
from ...protocol.atomic import atomic_write
from ..terminal import say
from .users import sound_users

_MAX_WARNINGS = 20
_MAX_PROBE_RANGE_M = 1e5


def cells(args: Namespace) -> None:
    """Read a lab's files into cell tables, and start a calibration with them."""
    from ...calibration.cells.exports import ReadOptions, files_in, read_cells

    extras = [path.resolve() for path in (args.reference, args.background) if path]
    paths = [path for given in args.files for path in files_in(given) if path.resolve() not in extras]
    if args.out.resolve() in [*extras, *(path.resolve() for path in paths)]:
        raise InputError(f"--out {args.out} is one of the measurements")
    roles = ("control", "frequency", "gain", "phase", "real", "imaginary")
    options = ReadOptions(
        args.carrier_hz,
        args.parameter,
        args.reference,
        args.background,
        args.control_pattern,
        columns={role: getattr(args, role) for role in roles if getattr(args, role)},
        units={"phase": args.phase_unit, "gain": args.gain_unit, "frequency": args.frequency_unit},
        where=dict(args.where),
        radix=args.radix,
        hyphen=args.hyphen,
    )
    report = ReadReport()
    try:
        tables = cell_tables(read_cells(paths, options, report), report, args.codes, args.average)
        print(f"Read from {len(paths)} files:" if len(paths) > 1 else printable(f"Read from {paths[0]}:"))
        print(*(f"  {printable(line)}" for line in report.lines()), sep="\n", end="\n\n")
        _write(Calibration(args.carrier_hz, tables), args.out)
    finally:  # a warning may be what explains an error
        for warning in report.warnings[:_MAX_WARNINGS]:
            _warn(warning)
        if len(report.warnings) > _MAX_WARNINGS:
            _warn(f"and {len(report.warnings) - _MAX_WARNINGS} more")


def matrices(args: Namespace) -> None:
    """Add measured propagation matrices to the base calibration."""
    from ...calibration.store.matrices import read_matrices

    config = _with_base(args)
    base, geometry = config.calibration, config.geometry()
    assert base is not None
    measured = {**base.matrices, **read_matrices(args.file, geometry, _warn)}
    _write(replace(base, geometry=geometry, matrices=measured, created=timestamp()), _out(args, config))


def stack(args: Namespace) -> None:
    """Survey the stack, or load an earlier survey, and fit it."""
    from ...calibration.fit.procedure import fit_stack
    from ...calibration.store.survey import Survey
    from .stack import measure, starting_survey, stored_survey

    config = _with_base(args)
    nominal, geometry, out = config.stack(), config.geometry(), _out(args, config)
    config.layer_specs(nominal)  # refuses continuous phases by name
    raw = args.raw or out.with_name(f"{out.stem}.raw.npz")
    if raw.resolve() == out.resolve():
        raise InputError("--raw and --out must be different files")
    probes = _probes(args.probe, geometry) if args.probe else None
    gain = {} if args.probe_gain_dbi is None else {"probe_gain_dbi": args.probe_gain_dbi}
    if args.offline:
        survey = replace(stored_survey(raw, geometry, probes), **gain)
    elif probes is None:
        raise InputError("say where each probe stands, with --probe AZIMUTH_DEG ELEVATION_DEG RANGE_M")
    else:
        survey = Survey.empty(geometry, probes, args.samples)
        if not args.restart:
            survey = starting_survey(raw, survey, args.patterns, nominal)
        survey = measure(config, nominal, replace(survey, **gain), args.patterns, raw, args.timeout_s)
        say(f"the measurements are in {raw}; --offline fits them again")
    assert config.calibration is not None
    bits = config.phase_bits
    _write(fit_stack(survey, config.calibration, bits, args.max_error, say, args.room_echo_db), out)
    if config.surface.calibration is None or config.surface.calibration.resolve() != out.resolve():
        say(f'to use it, put calibration = "{out.absolute()}" under [surface]')


def channels(args: Namespace) -> None:
    """Sound the users, and hand their channels to the radio or write them to a file."""
    config = load_config(args.config)
    if config.calibration is None or config.calibration.fit is None:
        say("warning: the stack has no over-the-air fit, so these channels and radii rest on the ideal model")
    result = sound_users(config, args.patterns, args.samples, args.confidence, args.coherent, args.timeout_s)
    found = result.channels
    for user, (h, radius, snr_db) in enumerate(zip(found.h, found.radius, found.snr_db, strict=True), 1):
        norm = np.linalg.norm(h)
        print(f"user {user}: norm {norm:.3g}, radius {radius / norm:.4f} of it, SNR {snr_db:.1f} dB")
    if args.out:
        with atomic_write(args.out) as file:
            np.savez(file, format_version=1, **result.fields)
        say(f"wrote h and h_radius to {args.out}")
    if result.delivered:
        say(f"the radio has the channels; each radius holds with a confidence of {args.confidence:g}")
    elif not args.out:
        raise RunError("the radio did not acknowledge the channels; --out writes them to a file")


def show(args: Namespace) -> None:
    """Print a calibration, and plot it."""
    calibration = load_calibration(args.file)
    print(json.dumps(as_json(calibration), indent=2) if args.json else _described(calibration))
    if args.no_plot or (args.json and not args.plot):
        return
    if not (calibration.cells or calibration.fit):
        say("there is nothing to plot")
        return
    from ...calibration.store.plots import plot_calibration

    path = args.plot or args.file.with_name(f"{args.file.name.removesuffix('.npz')}.png")
    try:
        plot_calibration(calibration, path)
        say(f"plotted in {path}")
    except RunError as error:
        if args.plot:
            raise
        say(f"no plot: {error}; --plot names another place")


def _with_base(args: Namespace) -> Config:
    """The config with the cells and matrices that the new calibration builds on, checked against it."""
    config = load_config(args.config, open_calibration=False)
    named = config.surface.calibration
    path = args.base or (named if named and named.exists() else None)
    base = load_calibration(path).unfitted() if path else Calibration(config.surface.carrier_hz)
    config = replace(config, calibration=base)
    # Building the stack refuses a base that does not fit the config, and the error names this path.
    replace(config, surface=replace(config.surface, calibration=path)).stack()
    return config


def _out(args: Namespace, config: Config) -> Path:
    return args.out or config.surface.calibration or Path("stack.npz")


def _probes(given: list[list[float]], geometry: Geometry) -> Real:
    # The layer's diagonal, and a wavelength more.
    nearest_m = (2 * np.linalg.norm(geometry.atom_positions(), axis=1).max() + 1) * geometry.wavelength_m
    for azimuth, elevation, range_m in given:
        if not (abs(azimuth) < 90 and abs(elevation) < 90 and nearest_m < range_m < _MAX_PROBE_RANGE_M):
            raise InputError(
                f"--probe {azimuth:g} {elevation:g} {range_m:g}: a probe stands in front of the stack, at "
                f"angles between -90 and 90 degrees and more than {nearest_m:.3f} m away"
            )
    return np.array(given)


def _warn(text: str) -> None:
    say(f"warning: {text}")


def _described(calibration: Calibration) -> str:
    return "\n".join(map(printable, describe(calibration).split("\n")))


def _write(calibration: Calibration, path: Path) -> None:
    previous = save_calibration(calibration, path)
    print(_described(calibration), flush=True)
    say(f"wrote {path}" + (f"; the file that it replaces is now {previous}" if previous else ""))
