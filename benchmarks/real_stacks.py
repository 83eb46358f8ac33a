"""Calibrate simulated multiport stacks with the real command, serve scenes with them, and judge by the truth.

    python benchmarks/real_stacks.py [PART …] [--scenes N]

Each survey has 600 patterns at 36 dB, and four probes unless a line says otherwise. Results also go to
out/real-stacks-PART.txt.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.calibration.sounding.channels import estimate_channels, sounding_states
from isaccd.calibration.sounding.patterns import focused_states, random_states
from isaccd.calibration.store.survey import Survey, save_survey
from isaccd.csi.tracks import track_channels
from isaccd.daemon.config import Config, load_config
from isaccd.model import Estimate, Geometry, Plan, Service, Stack, certify, make_estimate, watts
from isaccd.model.scenes import PAPER_SITE, scattering
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.imperfect import Flaws, true_errors
from isaccd.simulation.hardware.multiport import NetworkFlaws, flawed_stack
from isaccd.simulation.hardware.sounder import PROBES, free_space, in_room, observe, survey_samples

SERVICE = Service(max_power_w=watts(40))
PATTERNS, SOUNDINGS, SAMPLES, SNR_DB, BUDGET_MS = 600, 100, 4, 36.0, 300
USERS, WARDENS, APART_DEG = 3, 2, 20.0
ANGLE_ERROR_DEG, RANGE_ERROR_M = 0.2, 0.1
CASCADE = NetworkFlaws(
    loss_db=0.0, reflection_db=None, coupling_db=None, state_phase_deg=0.0, leakage_db=None
)


@dataclass(frozen=True)
class Case:
    """A stack in a room. drift_deg: how far the chains' phases wander apart during the survey."""

    flaws: NetworkFlaws = field(default_factory=NetworkFlaws)
    echo_db: float | None = -30.0
    seed: int = 0
    probes: int = 4
    drift_deg: float = 0.0
    atoms: tuple[int, int] = (5, 5)
    gap_wl: float = 0.25

    @property
    def geometry(self) -> Geometry:
        return Geometry(atoms=self.atoms, layer_gap_wl=self.gap_wl, convention="physical")


def surveyed(case: Case, truth: Stack) -> Survey:
    rng, probes = np.random.default_rng(case.seed), PROBES[: case.probes]
    states = random_states(truth, rng, PATTERNS)
    rows = None if case.echo_db is None else in_room(case.geometry, probes, case.echo_db, case.seed)
    samples = survey_samples(truth, states, probes, SNR_DB - 10 * np.log10(SAMPLES), SAMPLES, rng, rows)
    wander = np.outer(np.linspace(-1, 0, PATTERNS), rng.standard_normal(samples.shape[-1]))
    samples *= np.exp(1j * np.radians(case.drift_deg) * wander)[:, None, None]
    return Survey(case.geometry, probes, states, samples)


def calibrated(case: Case, truth: Stack) -> tuple[Config | None, str]:
    """Run `isaccd calibrate stack` with its defaults, on a config that names the paper's propagation."""
    with tempfile.TemporaryDirectory() as folder:
        config, log = Path(folder, "lab.toml"), Path(folder, "log")
        config.write_text(
            f"[surface]\natoms = {list(case.atoms)}\nlayer_gap_wl = {case.gap_wl}\n"
            'calibration = "stack.npz"\n[radio]\nchannel_convention = "physical"\n'
        )
        save_survey(surveyed(case, truth), Path(folder, "stack.raw.npz"))
        command = [sys.executable, "-m", "isaccd", "calibrate", "stack", "--offline", "--config", config]
        began = time.monotonic()
        with (
            log.open("w") as file,
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=file) as child,
        ):
            _, status, usage = os.wait4(child.pid, 0)
        cost = (
            f"{time.monotonic() - began:.0f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU, load "
            f"{os.getloadavg()[0]:.1f}), {usage.ru_maxrss / 1024:.0f} MB"
        )
        if status:
            return None, f"{cost}; REFUSED: {log.read_text().splitlines()[-1]}"
        return load_config(config), cost


def scene(geometry: Geometry, seed: int) -> tuple[Estimate, dict[str, object]]:
    """The true channels of parties on the paper's site, all APART_DEG apart, and the wardens' tracks."""
    rng = np.random.default_rng([seed, 12])
    while True:
        ground = PAPER_SITE.positions(rng, USERS + WARDENS)
        places = np.column_stack([ground, np.full(len(ground), -PAPER_SITE.height_m)])
        range_m = np.linalg.norm(places, axis=1)
        headings = places / range_m[:, None]
        if all(
            one @ other < np.cos(np.radians(APART_DEG)) for one, other in itertools.combinations(headings, 2)
        ):
            break
    azimuth = np.degrees(np.arctan2(headings[:, 0], headings[:, 1]))
    wardens = np.column_stack([azimuth, np.degrees(np.arcsin(headings[:, 2])), range_m])[USERS:]
    h = PAPER_SITE.rician(geometry, ground[:USERS], scattering(geometry, rng, USERS))
    a = free_space(geometry, wardens).conj() * wardens[:, 2:] ** (1 - PAPER_SITE.path_loss_exponent / 2)
    told = wardens + rng.uniform(-1, 1, wardens.shape) * [*[ANGLE_ERROR_DEG / np.sqrt(2)] * 2, RANGE_ERROR_M]
    tracks = dict(zip(("track_azimuth_deg", "track_elevation_deg", "track_range_m"), told.T, strict=True))
    tracks |= {"track_angle_error_deg": ANGLE_ERROR_DEG, "track_range_error_m": RANGE_ERROR_M}
    return make_estimate(h, a, csi_error=0, convention="paper"), tracks


def served(truth: Stack, fitted: Stack, scenes: int) -> tuple[list[Plan], str]:
    """Sound the users, track the wardens, and plan on the fitted stack as the daemon would."""
    rng, geometry = np.random.default_rng(0), fitted.geometry
    states = sounding_states(fitted, SOUNDINGS, coherent=False)
    transfers = np.array([truth.pattern(each).G for each in states])
    solver, plans, judged = RealtimeSolver(fitted, SERVICE), [], []
    for seed in range(scenes):
        true, tracks = scene(geometry, seed)
        rows = true.h.conj() @ transfers
        noise = SAMPLES * 10 ** (-SNR_DB / 10) * np.mean(np.abs(rows) ** 2, axis=(0, 2))[:, None]
        users = estimate_channels(fitted, states, observe(rows, noise, SAMPLES, rng).swapaxes(0, 1))
        a, a_radius = track_channels(geometry, tracks)
        told = make_estimate(
            users.h.conj(), a, h_radius=users.radius, a_radius=a_radius, convention="physical"
        )
        plan = solver.solve(told.widened(0, fitted.model_error_tx, fitted.model_error_rx), BUDGET_MS).plan
        plans.append(plan)
        if plan.covert:
            verdict = certify(true, truth.pattern(plan.pattern.states), plan.beams, SERVICE)
            overstated = plan.certificate.worst_sinr_db > verdict.worst_sinr_db
            judged.append(
                (not verdict.passed or overstated, plan.certificate.worst_sinr_db, verdict.worst_sinr_db)
            )
    broken, certified, true_db = np.array(judged or [(0, np.nan, np.nan)]).T
    return plans, (
        f"{len(judged)} of {scenes} served, {broken.sum():.0f} broken; median sensing SINR "
        f"{np.median(certified):.1f} dB certified, {np.median(true_db):.1f} dB true"
    )


def covered(truth: Stack, fitted: Stack, plans: list[Plan], fresh: int) -> str:
    rng = np.random.default_rng(99)
    optimised = [*focused_states(fitted, rng, fresh // 5), *(plan.pattern.states for plan in plans)]
    stated, texts, largest = (fitted.model_error_tx, fitted.model_error_rx), [], 0.0
    for name, states in (("random", random_states(fitted, rng, fresh)), ("optimised", optimised)):
        errors = np.array([true_errors(truth.pattern(each), fitted.pattern(each)) for each in states])
        texts.append(f"{(errors <= stated).all(axis=1).sum()} of {len(errors)} {name}")
        largest = max(largest, errors.max())
    return f"rho {max(stated):.4f}, true at most {largest:.4f}, covers {' and '.join(texts)}"


def run(cases: dict[str, Case], scenes: int, fresh: int = 500) -> Iterator[str]:
    for name, case in cases.items():
        truth = flawed_stack(case.geometry, 3, case.seed, case.flaws)
        config, text = calibrated(case, truth)
        if config is not None:
            fitted = config.stack()
            plans, service = served(truth, fitted, scenes) if scenes else ([], "no scenes")
            text = f"{text}; {covered(truth, fitted, plans, fresh)}; {service}"
        yield f"{name}: {text}"


def whole_part(scenes: int) -> Iterator[str]:
    return run({f"seed {seed}": Case(seed=seed) for seed in range(3)}, scenes)


def effects_part(scenes: int) -> Iterator[str]:
    """Each effect alone, on a passive cascade with the errors that the nominal model has."""
    plain = Case(CASCADE, None)
    cases = {"passive propagation": plain, "gaps of 1.5 wavelengths": replace(plain, gap_wl=1.5)}
    for key, levels in (
        ("state_phase_deg", (1, 3)),
        ("reflection_db", (-20, -15, -10)),
        ("coupling_db", (-30, -20, -15)),
        ("leakage_db", (-30,)),
    ):
        cases |= {
            f"{key} {level}": replace(plain, flaws=replace(CASCADE, **{key: level})) for level in levels
        }
    cases |= {f"echo_db {level}": replace(plain, echo_db=level) for level in (-30, -20)}
    return run(cases, scenes)


def workshop_part(scenes: int) -> Iterator[str]:
    """Faults of assembly, each alone."""
    faults = {"crosstalk": 0.1, "antenna_offset_wl": 0.01, "bad_states": 1}
    cases = {
        f"{key} {size}": Case(replace(CASCADE, cascade=Flaws(**{key: size})), None)
        for key, size in faults.items()
    }
    return run(cases, scenes)


def probes_part(scenes: int) -> Iterator[str]:
    cases = {f"{count} probes, echo_db -20": Case(CASCADE, -20, probes=count) for count in (1, 2)}
    return run(cases | {"2 probes, whole": Case(probes=2)}, scenes)


def unmodelled_part(scenes: int) -> Iterator[str]:
    """The whole flawed stack with a flaw that the fit has no term for."""
    cases = {f"bias crosstalk {deg}°": Case(NetworkFlaws(bias_crosstalk_deg=deg)) for deg in (2, 15)}
    return run(cases | {f"chains drift {deg}°": Case(drift_deg=deg) for deg in (3, 30)}, scenes)


def large_part(_: int) -> Iterator[str]:
    return run({"16x16x3": Case(atoms=(16, 16))}, 0, fresh=50)


PARTS = {
    "whole": whole_part,
    "effects": effects_part,
    "workshop": workshop_part,
    "probes": probes_part,
    "unmodelled": unmodelled_part,
    "large": large_part,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_parts(parser, PARTS)
    parser.add_argument("--scenes", type=int, default=30, metavar="N")
    args = parser.parse_args()
    Path("out").mkdir(exist_ok=True)
    warm_up()
    for name in args.parts:
        with Path("out", f"real-stacks-{name}.txt").open("w") as file:
            for line in PARTS[name](args.scenes):
                print(line, flush=True)
                print(line, file=file, flush=True)


if __name__ == "__main__":
    main()
