import sys
import threading
import time

import pytest
from waiting import wait_for

from isaccd.daemon import right_of_way


@pytest.fixture
def search():
    """A right of way, and the calls that a thread which respects it has made."""
    way, calls, stop = right_of_way.RightOfWay(), [], threading.Event()

    def work():
        way.give_way()
        while not stop.wait(1e-4):
            calls.append(None)

    interval, thread = sys.getswitchinterval(), threading.Thread(target=work)
    thread.start()
    yield way, calls
    stop.set()
    with way.sleeping():
        thread.join()
    sys.setswitchinterval(interval)


def test_the_search_stands_still_until_the_loop_sleeps(search, monkeypatch):
    way, calls = search
    monkeypatch.setattr(right_of_way, "_LONGEST_CLAIM_S", 60)
    with way.sleeping():
        wait_for(lambda: calls)
        time.sleep(0.001)
    before = len(calls)
    time.sleep(0.05)
    assert len(calls) <= before + 1
    with way.sleeping():
        wait_for(lambda: len(calls) > before + 5)


def test_a_loop_that_stays_busy_does_not_starve_it(search):
    way, calls = search
    with way.sleeping():
        time.sleep(0.001)
    before = len(calls)
    assert wait_for(lambda: len(calls) > before + 5)
