"""Headers that claim more than was measured: a `seq` or `time` that is repeated, frozen or another's."""

import time
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from measured_scene import GEOMETRY, STREET, true_pattern
from radio_peer import Peer, ack, collect, estimate

from isaccd.drivers.radio import msgpack_codec
from isaccd.drivers.radio.counts import Counts
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.simulation.hardware.pilots import Pilots
from isaccd.simulation.scenarios.demo.configs import free_endpoints

ABSENT = object()


def measurement(number, **header):
    fields = Pilots(rows=2).measure(STREET, true_pattern(), 0.0, np.random.default_rng(number))
    fields |= {"v": 1, "type": "measurement", "seq": number, "time": time.time(), "pattern_id": 1} | header
    return msgpack_codec.encode({name: value for name, value in fields.items() if value is not ABSENT})


def causes(inbox):
    return [rejection.cause for rejection in inbox.rejections]


@pytest.fixture
def measuring(connect):
    link, peer = connect()
    link.format = EstimateFormat(GEOMETRY, kind="measured")
    return lambda *messages: peer.deliver(link, *messages)


@pytest.mark.parametrize(
    ("header", "cause", "words"),
    [
        ({"seq": ABSENT}, "malformed", "seq is missing"),
        ({"seq": 1.5}, "malformed", "seq is 1.5"),
        ({"seq": True}, "malformed", "seq is True"),
        ({"time": "noon"}, "malformed", "time is 'noon'"),
        ({"time": True}, "malformed", "time is True"),
        ({"time": [1.0, 2.0]}, "malformed", "expected Unix seconds"),
        ({"time": 0}, "stale", "lies back"),
        ({"time": time.time_ns()}, "future", "Unix seconds"),
        ({"pattern_id": "1"}, "invalid", "pattern_id is '1'"),
        ({"pattern_id": True}, "invalid", "pattern_id is True"),
        ({"v": ABSENT}, "version", "expected 1"),
        ({"type": ABSENT}, "type", "expected 'measurement'"),
    ],
)
def test_a_field_that_is_missing_or_of_the_wrong_kind_is_named(measuring, header, cause, words):
    inbox = measuring(measurement(1, **header))
    assert (inbox.measurement, causes(inbox)) == (None, [cause])
    assert words in inbox.rejections[0].detail


def test_a_missing_pattern_id_is_named_and_one_that_is_nil_or_old_is_only_counted(connect):
    link, peer = connect()
    link.format = EstimateFormat(GEOMETRY, kind="measured")
    for number, pattern_id in enumerate([None, 2, ABSENT]):
        peer.csi.send(measurement(number, pattern_id=pattern_id))
    inboxes = []
    while not any(inbox.rejections for inbox in inboxes):
        link.wait(20)
        inboxes.append(link.drain(60, lambda pattern_id: pattern_id == 1))
    assert sum(inbox.other_pattern for inbox in inboxes) == 2
    assert "pattern_id is missing" in inboxes[-1].rejections[0].detail


def test_a_frozen_time_is_refused_but_a_copy_is_only_passed_over(measuring):
    first = measurement(1, time=(frozen := time.time()))
    assert measuring(first).measurement.timed
    assert causes(measuring(first)) == []
    inbox = measuring(measurement(2, time=frozen))
    assert (inbox.measurement, causes(inbox)) == (None, ["out_of_order"])
    assert "clock stuck" in inbox.rejections[0].detail
    assert measuring(measurement(3)).measurement.seq == 3


def test_an_older_measurement_that_comes_again_is_refused(measuring):
    old = measurement(1, time=time.time() - 0.005)
    assert measuring(old, measurement(2)).measurement.seq == 2
    assert causes(measuring(old)) == ["out_of_order"]


def test_a_frozen_seq_is_served_with_one_warning(measuring):
    inboxes = [measuring(measurement(number, seq=7)) for number in range(3)]
    assert all(inbox.measurement for inbox in inboxes)
    assert [["under one seq" in each for each in inbox.warnings] for inbox in inboxes] == [[], [True], []]


def test_no_time_is_marked_and_draws_one_warning(measuring):
    first, second = (measuring(measurement(number, time=ABSENT)) for number in (1, 2))
    assert not first.measurement.timed and not second.measurement.timed
    assert ["have no time" in each for each in first.warnings + second.warnings] == [True]


def test_a_time_after_its_own_arrival_is_not_believed(connect):
    link, peer = connect(clock_tolerance_ms=50_000)
    assert not peer.deliver(link, estimate(time=time.time() + 40)).measurement.timed


@pytest.mark.parametrize(
    ("seqs", "rivals"),
    [
        ([900, 5, 901, 6, 902, 7], True),
        ([5, 900, 901, 902, 6, 903, 904, 905, 7], True),  # at other rates
        ([0, 1, 2, 3, 0, 1, 2, 0, 1, 2, 3, 4], False),  # restarts
        ([0, 1] * 9, False),  # a counter of one bit
        ([1, 3, 2, 4, 6, 5, 7, 9, 8, 10], False),  # neighbours that changed places
        ([1, 1, 2, 2, 3, 3, 4, 4], False),  # copies
        (np.random.default_rng(0).integers(2**31, size=100).tolist(), False),
    ],
)
def test_two_counts_are_told_from_one_that_restarts_or_stumbles(seqs, rivals):
    counts = Counts()
    for seq in seqs:
        counts.note(seq, 1.0)
    assert (counts.rivals_at == 1.0) == rivals


@pytest.mark.parametrize("csi_socket", ["sub", "pull"])
def test_of_two_radios_neither_is_served_or_taken_at_its_word_until_one_stops(
    connect, closed_later, csi_socket
):
    link, one = connect(csi_bind=True, csi_socket=csi_socket)
    other = closed_later(Peer(replace(one.settings, plans=free_endpoints()[0])))
    other.marker += 10**5
    other.deliver(link)
    for seq in range(2):
        other.deliver(link, estimate(900 + seq))
        one.deliver(link, estimate(seq))
    other.deliver(link, estimate(902))
    for peer, seq in ((one, 2), (other, 903)):
        peer.csi.send(ack(1))
        peer.csi.send(estimate(seq))
        rejections = []
        while not rejections:
            link.wait(20)
            inbox = link.drain(60)
            rejections = causes(inbox)
            assert inbox.measurement is None and (seq == 2 or not inbox.acks)
        assert rejections == ["two_radios"]

    seqs = count(904)
    alone = collect(link, lambda inbox: inbox.measurement, 0.2, lambda: other.csi.send(estimate(next(seqs))))
    assert alone.measurement.seq >= 904
