"""`isaccd demo --calibrate`: one flawed stack, before and after its calibration."""

import numpy as np

from ...calibration.fit.procedure import fit_stack
from ...calibration.store.describe import describe as describe_calibration
from ...calibration.store.file import Calibration, save_calibration
from ...calibration.store.survey import Survey
from ...model import Geometry, RunError, ideal_stack
from ...simulation.hardware.imperfect import Flaws, imperfect_stack
from ...simulation.hardware.sounder import PROBES, Sounder
from ...simulation.scenarios.demo.bench import Bench
from ...simulation.scenarios.demo.summary import Summary, describe, run
from .rig import SAMPLES, TIMEOUT_S
from .stack import measure

_SECONDS = 5.0
_PATTERNS = 400
_PROBES = 3
_SNR_DB = 30.0
# Everybody stands still. The radii that walkers need would hide the stack's error under some patterns.
_SPEED_M_S = 0.0


def show_calibration(seconds: float | None, seed: int, log_format: str | None = None) -> int:
    """Each of the two runs lasts `seconds`. The daemon's log is shown only if a format is asked for."""
    flaws, settings = Flaws(), {"radio": {"channel_convention": "physical"}}
    truth = imperfect_stack(ideal_stack(Geometry(convention="physical")), flaws, seed)

    def serve(bench: Bench) -> Summary:
        bench.start_daemon(log_format, show_log=log_format is not None)
        summary, service = run(bench, seconds or _SECONDS, seed), bench.config.service
        print(describe(summary, service.covertness, float(np.max(service.min_rate))), flush=True)
        return summary

    print(
        f"The simulated stack has {flaws.phase_deg:g}° and {flaws.gain_db:g} dB rms of error per atom, gaps "
        f"{flaws.gap:.0%} too wide and {flaws.stuck_atoms} stuck atoms.\n\n"
        "Before: the daemon trusts the ideal model.",
        flush=True,
    )
    with Bench(settings, true_stack=truth, seed=seed, speed_m_s=_SPEED_M_S) as bench:
        before = serve(bench)
    print(
        f"\nCalibrating with {_PROBES} probes, {SAMPLES} samples a pattern at {_SNR_DB:g} dB SNR.",
        flush=True,
    )
    with Bench(settings, true_stack=truth, seed=seed, speed_m_s=_SPEED_M_S) as bench:
        sounder = Sounder(bench.radio, bench.latched, PROBES[:_PROBES], _SNR_DB, seed)
        print(describe_calibration(_calibrate(bench)))
        sounder.reporting = True
        print(
            "\nAfter: the daemon uses the calibration, and checks it against the radio's reports.", flush=True
        )
        after = serve(bench)
    print(f"\nTrue violations: {len(before.violations)} before, {len(after.violations)} after.", flush=True)
    if after.violations:
        raise RunError("covert streams were on air in breach of their certificate after the calibration")
    if not after.covert_plans:
        raise RunError("covert streams never came on after the calibration; --log-format text shows why")
    return 0


def _calibrate(bench: Bench) -> Calibration:
    config, path = bench.config, bench.folder / "stack.npz"
    empty = Survey.empty(config.geometry(), PROBES[:_PROBES], SAMPLES)
    survey = measure(config, config.stack(), empty, _PATTERNS, bench.folder / "stack.raw.npz", TIMEOUT_S)
    calibration = fit_stack(survey, Calibration(config.surface.carrier_hz), config.surface.phase_bits)
    save_calibration(calibration, path)
    bench.configure({"surface": {"calibration": path}})
    return calibration
