"""Whatever becomes of a caller's arrays, a certificate is about the channels that its plan shows."""

import copy
import pickle
from dataclasses import fields, replace

import numpy as np
import pytest

from isaccd.model import Band, Beams, Geometry, Plan, Service, certify, ideal_stack
from isaccd.model.scenes import complex_normal, random_scene

PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))
ESTIMATE = random_scene(Geometry(), seed=0, users=1, targets=2)
RNG = np.random.default_rng(0)
BEAMS = Beams(1e-3 * complex_normal(RNG, 1, 6), np.eye(6) / 10, complex_normal(RNG, 2, 6))
BY_ROW = Beams(*BEAMS.by_row())
BAND = ESTIMATE.through(PATTERN)
VALUES = {
    "estimate": replace(ESTIMATE, h=ESTIMATE.h.copy()),
    "band": BAND,
    "band of arrays": Band.of(copy.deepcopy(BAND.arrays), PATTERN),
    "pattern": replace(PATTERN, triangle=PATTERN.triangle.copy()),
    "beams": BEAMS,
}
COPIES = [lambda value: value, copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("name", VALUES)
def test_no_array_can_be_written_to(name, copied):
    value = copied(VALUES[name])
    arrays = [array for each in fields(value) if isinstance(array := getattr(value, each.name), np.ndarray)]
    assert arrays and not any(array.flags.writeable for array in arrays)


@pytest.mark.parametrize("as_view", [False, True])
@pytest.mark.parametrize(("channels", "beams"), [(ESTIMATE, BEAMS), (BAND, BY_ROW)])
def test_a_buffer_that_is_filled_again_changes_neither_the_channels_nor_their_plan(channels, beams, as_view):
    buffer = channels.h.copy()
    given = np.broadcast_to(buffer, buffer.shape) if as_view else buffer
    plan = Plan(replace(channels, h=given), PATTERN, beams, Service())
    rate = plan.certificate.rate
    buffer[...] = 0
    assert np.array_equal(plan.estimate.h, channels.h) and rate[0] > 0
    assert certify(plan.estimate, PATTERN, beams, Service()).rate == rate
    assert certify(replace(plan.estimate, h=given), PATTERN, beams, Service()).rate == 0


def test_only_an_array_that_could_change_is_copied():
    view = ESTIMATE.h[:1]
    assert replace(ESTIMATE, h=view).h is view
    memory = bytearray(ESTIMATE.h.tobytes())
    received = np.frombuffer(memoryview(memory).toreadonly(), complex).reshape(ESTIMATE.h.shape)
    estimate = replace(ESTIMATE, h=received)
    memory[:16] = bytes(16)
    assert np.array_equal(estimate.h, ESTIMATE.h) and received[0, 0] == 0


@pytest.mark.parametrize("kind", [list, np.array])
def test_a_service_keeps_its_own_rates(kind):
    rates = kind([0.1, 0.2])
    service = Service(min_rate=rates)
    service.min_rates(2)[0] = rates[0] = 5.0
    assert service.min_rate == (0.1, 0.2) and service.min_rates(2).tolist() == [0.1, 0.2]
