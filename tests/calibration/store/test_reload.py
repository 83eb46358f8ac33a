"""A running daemon takes a new calibration, and keeps the old one if the new file is no good."""

from dataclasses import replace

import numpy as np
import pytest
from radio_peer import SCENE

from isaccd.calibration.fit.corrections import Corrections, StackFit
from isaccd.calibration.store.file import Calibration, save_calibration
from isaccd.daemon.config import load_config
from isaccd.model import Beams, Geometry, InputError, certify


def made_up(seed, model_error, geometry=None):
    geometry = geometry or Geometry()
    nominal = Corrections.none(geometry)
    gains = np.exp(0.05j * np.random.default_rng(seed).standard_normal(nominal.gains.shape))
    figures = model_error, model_error, model_error, np.zeros(30), 0.01, 0.0, np.zeros((1, 3))
    fit = StackFit(replace(nominal, gains=gains), *figures, error_floor=np.full(12, 0.1))
    return Calibration(geometry.carrier_hz, geometry=geometry, fit=fit, phase_bits=(3,) * geometry.layers)


def assert_certified_under(config, daemon):
    seq, stack = daemon.ask()["seq"], config.stack()
    plan = daemon.radio.next_plan(lambda plan: plan["covert"] and plan["seq"] > seq)
    beams = Beams(plan["w"], plan["R0"], plan["u"])
    again = certify(config.widen(SCENE, stack), stack.pattern(plan["states"]), beams, config.make_service())
    assert again.passed
    assert plan["certificate"]["rate"] == pytest.approx(again.rate, rel=1e-6)


def test_a_reload_takes_a_new_calibration_and_refuses_a_bad_one(make_daemon):
    daemon = make_daemon().start()
    daemon.radio.next_plan()
    path = daemon.folder / "stack.npz"
    daemon.configure(surface={"calibration": path.name})
    for calibration in (made_up(0, 0.002), made_up(1, 0.005)):
        save_calibration(calibration, path)
        daemon.ask("reload")
        config = load_config(daemon.config)
        assert_certified_under(config, daemon)

    cut_short = path.read_bytes()[:-100]
    for content, cause in (
        (cut_short, "damaged"),
        (made_up(2, 0.002, Geometry(layers=2)).to_bytes(), "layers"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            daemon.ask("reload")
        assert_certified_under(config, daemon)
