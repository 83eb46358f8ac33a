import threading

import pytest

from isaccd.simulation.runtime.clock import SimulatedClock

# Far more than the processor time of any of these tests, which the clock counts too.
HOUR = 3600.0


def hours(clock):
    return round(clock.monotonic() / HOUR)


def test_calls_come_in_order_and_one_can_end_a_wait():
    clock, made = SimulatedClock(), []
    for hour in (5, 1, 3):
        clock.call_at(hour * HOUR, lambda: made.append(hours(clock)))
    clock.wait(10 * HOUR, lambda: len(made) == 2)
    assert (made, hours(clock)) == ([1, 3], 3)
    clock.sleep(4 * HOUR)
    assert (made, hours(clock)) == ([1, 3, 5], 7)


def test_work_aside_takes_none_of_the_programs_time():
    clock = SimulatedClock()
    with clock.aside():
        clock.sleep(2 * HOUR)
        assert hours(clock) == 2
    assert hours(clock) == 0


def test_a_task_takes_turns_is_woken_and_leaves_no_thread():
    clock, seen, bell = SimulatedClock(), [], []
    threads = threading.active_count()

    def program():
        while True:
            clock.wait(4 * HOUR, lambda: bool(bell))
            seen.append((hours(clock), bool(bell)))
            bell.clear()

    clock.call_at(6 * HOUR, lambda: bell.append(1))
    with clock.task(program):
        clock.sleep(11 * HOUR)
    assert seen == [(4, False), (6, True), (10, False)] and threading.active_count() == threads


def test_a_tasks_failure_reaches_the_caller():
    clock = SimulatedClock()
    with clock.task(lambda: 1 / 0), pytest.raises(ZeroDivisionError):
        clock.sleep(HOUR)
