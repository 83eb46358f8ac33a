"""Sites on the real loop: the limits that are named, the advice, the two levels, and the baselines."""

import json

import numpy as np
import pytest
from labs import QUICK, SITES, files

from isaccd.cli.main import main
from isaccd.simulation.judge import truth
from isaccd.simulation.scenarios.baselines import lab_for
from isaccd.simulation.scenarios.rehearse.limits import limit_of
from isaccd.simulation.scenarios.rehearse.outcome import rehearse

# With one pattern throughout there is no search to wait for. This one lets the user and the echo through.
PATTERN = np.zeros((2, 25), int).tolist()
BRIEF = {"site.run.seconds": 1.2, "site.run.from_s": 0.4, "config.control.pattern": PATTERN}


def outcome_of(changes, method=None):
    return rehearse(lab_for(files().changed(BRIEF | changes), method), method)


@pytest.mark.parametrize(
    ("spoilt", "kind", "said"),
    [
        ({"site.radio.isolation_db": 20}, "radar-clips", "the leak is"),
        ({"site.radio.user_full_scale_dbm": -70}, "user-clips", "user 1"),
        ({"site.user.gain_dbi": -25}, "weak-user", "thermal noise"),
        ({"site.radio.user_full_scale_dbm": 25}, "weak-user", "quantisation"),
        ({"config.control.lease_ms": 60}, "short-lease", "lease_ms = 60"),
        (
            {"site.radio.isolation_db": 10, "site.radio.rx_full_scale_dbm": 5},
            "weak-echo",
            "the leak's distortion",
        ),
        ({"site.radio.isolation_db": 90, "site.target.cross_section_m2": 1e-5}, "weak-echo", "thermal noise"),
        ({"config.service.scheme": "additive"}, "blind-radar", "stands still"),
        ({"config.service.scheme": "additive", "site.radio.stand_ins": True}, "holds", "move too fast"),
        ({"site.target.position_m": [4, 4]}, "still-target", "furniture"),
    ],
)
def test_the_planted_limit_is_named_and_its_first_remedy_restores_service(spoilt, kind, said):
    limit = limit_of(outcome_of(spoilt))
    assert limit.kind == kind and said in limit.text, limit.text
    after = limit_of(outcome_of(spoilt | dict(limit.remedies[0].changes)))
    assert after.kind == "none", after.text


def test_the_command_reports_tries_the_advice_and_draws(tmp_path, capsys):
    changes = QUICK | BRIEF | {"site.radio.isolation_db": 20, "site.sdr.measurements_per_s": 5}
    words = [word for name, value in changes.items() for word in ("--set", f"{name}={value}")]
    picture = tmp_path / "site.png"
    assert main(["rehearse", str(SITES / "b210-room.toml"), "--json", "--figure", str(picture), *words]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["uptime"], found["false_share"], found["rate"]) == (0, 0, [0])
    assert "converters clip" in found["limit"] and found["advice_changes"]["site.radio.isolation_db"] > 30
    assert found["uptime_after"] > 0.8 and found["limit_after"].startswith("nothing stops service")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_two_levels_agree_on_the_rate_and_the_samples_on_the_true_channels():
    channels, samples = (
        outcome_of({"site.run.level": level, "site.run.seconds": 1.6}) for level in ("channels", "samples")
    )
    assert min(channels.verdict.uptime, samples.verdict.uptime) > 0.8 and not samples.verdict.broken
    assert samples.verdict.rates == pytest.approx(channels.verdict.rates, rel=0.15)
    pilots, promises, shares = samples.pilots, samples.lab.config.make_service(), []
    for airing in samples.rehearsal.airings[-15:]:  # a frame now and then meets a bad turn of the oscillator
        world, pattern = samples.rehearsal.truth_at(airing.start)
        service = pilots.true_service(promises, pattern, truth.covariance_on(airing.plan))
        true = truth.rates(pilots.effective(world, pattern, airing.start).users, airing.plan, service)
        shares.append(airing.frame.rates / true)
    assert 0.75 < np.median(shares) < 1


ADDITIVE = {
    "config.service.scheme": "additive",
    "config.service.min_rate": 0.2,
    "site.radio.stand_ins": True,
    "site.target.speed_m_s": 0.02,
}


def test_trusting_the_estimate_breaks_promises_that_the_robust_design_keeps():
    robust, trusting = outcome_of(ADDITIVE).verdict, outcome_of(ADDITIVE, "non-robust").verdict
    assert robust.uptime > 0.5 and robust.false_share == 0
    assert trusting.uptime > 0.8 and trusting.false_share > 0.05


def test_a_baseline_is_judged_on_the_promise_that_it_drops():
    open_air = outcome_of(ADDITIVE | {"config.service.min_rate": 1}, "no-covertness")
    assert open_air.verdict.dep_broken > 0.9 and open_air.verdict.least_rate >= 1
    assert "no-covertness does not guard" in limit_of(open_air).text
    assert outcome_of(ADDITIVE, "sensing-centric").verdict.rate_broken > 0.9


@pytest.mark.parametrize("method", ["random-phases", "no-sim"])
def test_a_baseline_with_no_search_serves_and_tries_no_pattern(method):
    outcome = rehearse(lab_for(files(site__run__seconds=2.5, site__run__from_s=2), method), method)
    assert outcome.verdict.uptime > 0.9 and outcome.rehearsal.monitor.counts["trials"] == 0
    assert (outcome.lab.stack.shape == (1, 2)) == (method == "no-sim")
