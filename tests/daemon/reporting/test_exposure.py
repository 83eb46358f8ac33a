"""Each warden's DEP over everything sent since it appeared."""

import math

import numpy as np
import pytest

from isaccd.daemon.reporting.exposure import Exposure, Wardens
from isaccd.drivers.radio.inbox import Measurement

BANDWIDTH_HZ = 1e6
# Three wardens, of whom the first is told least, with channels in two rows.
TOLD = np.array([2e-8, 8e-8, 18e-8])
CHANNELS = np.stack([np.eye(3, 4), np.eye(3, 4)[:, ::-1]]) + 0.1j


def send(exposure, now, who=(0, 1), bandwidth_hz=BANDWIDTH_HZ, pattern_id=1):
    wardens = Wardens(TOLD[list(who)].tolist(), CHANNELS[:, list(who)] * np.exp(1j * now), pattern_id)
    exposure.covert(wardens, now, 1.0, bandwidth_hz)


def after(*seconds, who=(0, 1)):
    return pytest.approx(
        [1 - math.sqrt(TOLD[q] * BANDWIDTH_HZ * s / 2) for q, s in zip(who, seconds, strict=True)]
    )


def test_more_air_time_is_more_evidence():
    exposure = Exposure()
    for now, duty in enumerate((0.02, 0.5)):
        exposure.covert(Wardens(TOLD[:2].tolist(), CHANNELS[:, :2], 1), now, 1.0, BANDWIDTH_HZ, duty)
    assert exposure.dep(2.0) == after(0.52, 0.52)


@pytest.mark.parametrize(
    ("given", "duty"), [(0.25, 0.25), (None, 1), (0.0, 1), (math.nan, 1), (2.0, 1), ("0.1", 1)]
)
def test_a_duty_that_is_no_share_counts_as_all_of_the_time(given, duty):
    assert Measurement(1, None, 0.0, 0.0, {"duty": given}).duty == duty


def test_divergences_add_over_the_time_on_air_and_no_other():
    exposure = Exposure()
    assert exposure.dep(0.0) == []
    send(exposure, 10.0)
    send(exposure, 10.25)
    assert exposure.dep(10.5) == after(0.5, 0.5)
    exposure.hold(10.75)
    exposure.hold(11.0)
    assert exposure.dep(20.0) == after(0.75, 0.75)
    send(exposure, 30.0)
    exposure.hold(40.0)  # long after the lease has ended
    assert exposure.dep(50.0) == after(1.75, 1.75)


def test_a_newcomer_starts_afresh_and_the_others_keep_what_they_were_told():
    exposure = Exposure()
    send(exposure, 0.0)
    send(exposure, 1.0, who=(2, 1, 0))
    assert exposure.dep(1.5) == after(0.5, 1.5, 1.5, who=(2, 1, 0))
    send(exposure, 1.5, who=(0,))
    assert exposure.dep(2.0) == after(2.0, who=(0,))
    send(exposure, 2.0, who=())
    send(exposure, 3.0)
    assert exposure.dep(3.5) == after(0.5, 0.5)


def test_under_another_pattern_each_may_be_the_one_who_heard_most():
    exposure = Exposure()
    send(exposure, 0.0)
    send(exposure, 1.0, who=(0, 1, 2), pattern_id=2)
    assert exposure.dep(1.0) == after(1, 1, 1, who=(1, 1, 1))


def test_time_on_air_at_an_unknown_bandwidth_leaves_no_bound():
    exposure = Exposure()
    send(exposure, 0.0, bandwidth_hz=None)
    assert exposure.dep(0.5) == []
    send(exposure, 0.5)
    assert exposure.dep(0.75) == [0, 0]


def test_each_plan_counts_at_its_own_bandwidth():
    exposure = Exposure()
    send(exposure, 0.0, bandwidth_hz=3 * BANDWIDTH_HZ)
    send(exposure, 1.0)
    assert exposure.dep(2.0) == after(4, 4)
