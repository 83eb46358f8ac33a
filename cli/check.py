"""`isaccd check`: validate a config and print what is in force. The output is itself a valid config."""

import argparse
from dataclasses import asdict
from pathlib import Path

from ..daemon.config import Config, load_config
from ..daemon.config.advice import config_warnings, passivity_note
from ..daemon.printable import printable
from ..drivers.layers.spec import LayerSpec
from ..drivers.radio.curve import load_keys
from ..errors import InputError
from ..protocol.toml_keys import spell
from ..sdr.settings import load_settings
from ..wording import counted, quantity
from . import add_config_argument
from .beside_the_radio import advice, disagreements

EXAMPLES = """
isaccd check --config lab.toml
isaccd check --config lab.toml --radio sdr.toml
isaccd check > lab.toml          # a new config, with the defaults
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--radio", type=Path, metavar="FILE", help="the OFDM radio's config, to compare it with"
    )


def main(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    stack = config.stack()
    config.fixed_pattern(stack)
    load_keys(config.link_settings())
    config.method().check_size(stack, 1, max(config.service.min_wardens, 1))
    remarks = [f"{config.source} is valid"]
    if stack.table is None:
        remarks.append("note: phase_bits = 0 gives continuous phases, which only `solve` accepts")
    else:
        drivers = [_driver(spec) for spec in config.layer_specs(stack)]
        remarks.append(f"layers, from the antennas outwards: {', '.join(drivers)}")
    remarks.append(f"calibration: {config.calibration.summary() if config.calibration else 'none'}")
    if config.measured:
        remarks.append(
            f"radii come from the measurements, at a confidence of {config.uncertainty.confidence}"
        )
    else:
        remarks.append(
            f"radii grow by {quantity(config.uncertainty.drift_per_s * config.lease_s)} of a channel's norm "
            f"for drift and by {quantity(stack.model_error_tx)} for model error"
        )
    remarks += _covertness(config)
    if not config.measured and (note := passivity_note(stack)):
        remarks.append(f"note: {note}")
    remarks += [f"warning: {warning}" for warning in config_warnings(config)]
    if args.radio is not None:
        remarks += _beside_the_radio(config, args.radio)
    print(config.as_toml())
    print("\n".join(f"# {printable(remark)}" for remark in remarks))
    return 0


def _beside_the_radio(config: Config, path: Path) -> list[str]:
    settings = load_settings(path)
    if faults := disagreements(config, settings):
        raise InputError("\n".join(f"{config.source}, beside {path}: {fault}" for fault in faults))
    return [f"it agrees with {path}", *(f"warning: {each}" for each in advice(config, settings))]


def _covertness(config: Config) -> list[str]:
    if config.embedded:
        return [
            "streams are embedded: covert against any receiver that lacks the users' keys; "
            "the radio must declare can_embed"
        ]
    remarks = []
    if config.bandwidth_hz:
        samples = counted(config.warden_samples, "sample")
        dwell_s = config.warden_samples / config.bandwidth_hz
        remarks.append(f"a warden is assumed to listen for {quantity(dwell_s, 's')}, {samples}")
    excess = config.make_service().max_excess_ratio
    return [*remarks, f"covert streams may add {excess:.3%} to a warden's power"]


def _driver(spec: LayerSpec) -> str:
    """Its name, with all of its own options that are in force."""
    options = {name: value for name, value in asdict(spec.options).items() if value is not None}
    return f"{spec.driver} {spell(options)}" if options else spec.driver
