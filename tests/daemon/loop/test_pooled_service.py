"""The real daemon says what it does not promise, and promises the pool once it is told to."""

import re
from dataclasses import replace

import pytest
from waiting import wait_for

from isaccd import read_recording
from isaccd.cli.main import main
from isaccd.daemon.config import parse_config
from isaccd.daemon.config.advice import config_warnings
from isaccd.daemon.recording.reader import Recording, Setting
from isaccd.daemon.recording.replay import audit
from isaccd.daemon.reporting.metrics import families

SHOWN = {"dep_pooled", "dep_any_receiver", "dep_cumulative"}


def covert_status(daemon):
    return wait_for(
        lambda: (status := daemon.ask())["covert"] and status["dep_pooled"] is not None and status
    )


def test_the_bounds_are_shown_and_wardens_pool_is_live(make_daemon, tmp_path):
    daemon = make_daemon(radio={"bandwidth_hz": 100.0}, recorder={"directory": "rec"}).start()
    assert "dep_pooled" not in daemon.radio.next_plan()["certificate"]
    status = covert_status(daemon)
    assert status["dep_any_receiver"] <= status["dep_pooled"] < 0.9 and not status["wardens_pool"]
    assert len(status["dep_cumulative"]) == len(status["dep_margin"])
    assert {f"isaccd_{name}" for name in SHOWN} <= {each.name for each in families(status) if each.samples}
    wait_for(lambda: re.search(r"wardens pooled .* not promised", daemon.command("status").stdout))
    wait_for(lambda: any(line.keys() >= SHOWN for line in daemon.events("plan")))

    daemon.configure(service={"wardens_pool": True})
    assert not daemon.ask("reload")["needs_restart"]
    plan = daemon.radio.next_plan(lambda plan: plan["covert"] and "dep_pooled" in plan["certificate"])
    assert plan["certificate"]["dep_pooled"] >= 0.9 and covert_status(daemon)["dep_pooled"] >= 0.9
    daemon.ask("hold")
    overall = daemon.ask()["dep_cumulative"]
    assert overall == daemon.ask()["dep_cumulative"] and 0 < min(overall) < min(status["dep_cumulative"])
    assert daemon.stop() == 0

    folder = daemon.folder / "rec"
    found = audit(Recording(folder))
    assert found.certified and (found.failed, found.unchecked) == (0, 0)
    assert [each.plan for each in read_recording(folder) if each.plan][-1].certificate.dep_pooled >= 0.9
    assert main(["report", str(folder), "--out", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text()
    assert float(re.findall(r"dep_pooled of at least ([\d.]+)", page)[0]) < 0.9
    assert "dep_any_receiver of at least 0.000000" in page
    reported = re.findall(r"dep_cumulative is (.*)\.<", page)[0].split(", ")
    assert list(map(float, reported)) == pytest.approx(overall, abs=0.005)

    # Had the pool been promised from the start, the first plans would have been false.
    def as_promised(item):
        config = item.setting.config
        return replace(
            item, setting=Setting(replace(config, service=replace(config.service, wardens_pool=True)))
        )

    first = next(item for item in Recording(folder) if item.record.get("covert"))
    assert "the pool of all wardens has a DEP of" in audit([as_promised(first)]).failures[0]


@pytest.mark.parametrize(
    ("method", "scheme", "warned"),
    [("realtime", "additive", False), ("paper-lc", "additive", True), ("paper-lmi", "embedded", False)],
)
def test_the_operator_is_told_of_a_method_that_does_not_design_for_it(method, scheme, warned):
    text = f'[service]\nwardens_pool = true\nscheme = "{scheme}"\n[control]\nmethod = "{method}"'
    assert any("does not design" in each for each in config_warnings(parse_config(text, "test"))) == warned
