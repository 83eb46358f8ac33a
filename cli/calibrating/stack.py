"""Surveying a stack over the air, resuming where an earlier run stopped."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...calibration.fit.procedure import check_size
from ...calibration.sounding.exchange import reply_samples
from ...calibration.sounding.patterns import random_states
from ...calibration.store.file import keep_previous
from ...calibration.store.survey import Survey, load_survey, save_survey
from ...daemon.config import Config
from ...model import Geometry, InputError, Real, Stack
from ...wording import counted
from ..terminal import say
from .rig import SoundingProgress, open_exchange

# The fields of the geometry that measurements cannot be fitted under another value of.
_FIXED = ("layers", "atoms", "carrier_hz", "tx_antennas", "rx_antennas")


def stored_survey(raw: Path, geometry: Geometry, probes: Real | None) -> Survey:
    """Measurements under today's config. Gaps, the convention and the probes' places may be corrected."""
    survey = load_survey(raw)
    for name in _FIXED:
        if (then := getattr(survey.geometry, name)) != (now := getattr(geometry, name)):
            raise InputError(f"{raw}: measured with {name} = {then}, but the config has {now}")
    if probes is not None and len(probes) != len(survey.probes):
        then = counted(len(survey.probes), "probe")
        raise InputError(f"{raw}: measured with {then}, but --probe gives {len(probes)}")
    return replace(survey, geometry=geometry, probes=survey.probes if probes is None else probes)


def starting_survey(raw: Path, fresh: Survey, patterns: int, stack: Stack) -> Survey:
    """An unfinished survey of the same set-up goes on. A finished one is measured anew."""
    if not raw.exists():
        return fresh
    try:
        if len(load_survey(raw)) >= patterns:
            return fresh
        survey = stored_survey(raw, fresh.geometry, None)
        survey.states(stack)  # refuses codes that this stack lacks
        if (
            not np.array_equal(survey.probes, fresh.probes)
            or survey.samples.shape[1] != fresh.samples.shape[1]
        ):
            raise InputError(f"{raw}: measured with other probes or another number of --samples")
    except InputError as error:
        raise InputError(f"{error}; it cannot be resumed, so give --restart") from error
    say(f"resuming after the {counted(len(survey), 'pattern')} in {raw}")
    return survey


def measure(
    config: Config, stack: Stack, survey: Survey, patterns: int, raw: Path, timeout_s: float
) -> Survey:
    """Extend the survey to this many patterns. However the run ends, `raw` holds what was measured."""
    geometry = survey.geometry
    _, samples, probes, _ = survey.samples.shape
    check_size(geometry, patterns, probes)
    # Each pattern is seeded by its number, so a run that resumes goes on with the same ones.
    seeds = (np.random.default_rng(index) for index in range(len(survey), patterns))
    codes = np.array([stack.board_codes(random_states(stack, rng, 1)[0]) for rng in seeds])
    sides = {"tx": geometry.tx_antennas, "rx": geometry.rx_antennas}
    request = {"sound": "probes", "sound_samples": samples, "sound_probes": survey.probes}
    measured, progress = [], SoundingProgress(len(survey), patterns)

    def save() -> Survey:
        whole = survey.extended(codes[: len(measured)], np.array(measured))
        save_survey(whole, raw)
        return whole

    try:
        with open_exchange(config, stack, timeout_s) as exchange:
            for reply in exchange.sound(request, list(codes)):
                parts = [reply_samples(reply, name, samples, probes, count) for name, count in sides.items()]
                if not (measured or len(survey)):
                    keep_previous(raw)
                measured.append(np.concatenate(parts, axis=-1))
                if progress.note(len(survey) + len(measured)) or len(measured) == 1:
                    save()
    except BaseException:
        if measured:
            say(f"{raw} keeps {counted(len(save()), 'pattern')}; the same command resumes")
        raise
    return save()
