"""One estimate or measurement outside the daemon, with the radii that a config gives it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...csi.balls import snapshot_band, tracks_at_the_antennas
from ...csi.measured import Measured
from ...drivers.estimate_files import read_estimate, read_measured, source_name
from ...model import Band, Estimate, InputError, Stack, States
from ...model.stack.cascade import unknown_pattern
from ...protocol.text import naming
from .config import Config


def load_estimate(
    source: str | Path | Mapping[str, Any],
    config: Config,
    *,
    stack: Stack | None = None,
    warn: Callable[[str], None] = warnings.warn,
) -> Estimate | Band:
    """Channels that are ready to be solved for and certified, or an InputError that names the cause.

    source: an .npz, .mat or JSON file, or a mapping, with the fields of a radio's message.
    config: its `[radio] estimates` decides between a per-atom `Estimate` and a measured `Band`.
    stack: `config.stack()`, if that is at hand already.
    warn: is told of what looks like a mistake, such as a misspelt field.
    """
    source = source if isinstance(source, Mapping) else Path(source)
    stack = stack or config.stack()
    if not config.measured:
        return config.widen(read_estimate(source, config.estimate_format(), warn), stack)
    measured, states = read_measured(source, config.estimate_format(), warn)
    with naming(source_name(source)):
        return _band(measured, states, config, stack)


def _band(measured: Measured, states: States | None, config: Config, stack: Stack) -> Band:
    """One measurement shows no drift, so its balls are for parties who stand still."""
    if measured.tracks is not None and states is None:
        raise InputError("tracks are seen through the model, so the pattern's states are needed too")
    if config.embedded:  # it needs no warden's own channel
        measured = replace(measured, to_wardens=None, warden_noise=None)
    pattern = unknown_pattern(stack) if states is None else stack.pattern(states)
    tracked = measured.tracks and tracks_at_the_antennas(config.widen(measured.tracks, stack), pattern)
    return snapshot_band(measured, pattern, config.uncertainty.confidence, config.bandwidth_hz, tracked)
