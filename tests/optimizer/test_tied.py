"""Children that end with their parent."""

import signal
import subprocess
import sys

import pytest

# The child is busy, deaf to its pipes, forks, and was started by a thread that has ended.
PARENT = """
import os, sys, threading, time
from isaccd.optimizer.worker.tied import TiedProcess

children = []
command = [sys.executable, "-c", sys.argv[1]]
starter = threading.Thread(target=lambda: children.append(TiedProcess(command, int(sys.argv[2]))))
starter.start()
starter.join()
os.write(1, b"started\\n")
time.sleep(600)
"""
BUSY_TWINS = "import os; os.fork(); os.write(1, b'started\\n'); sum(range(10**10))"
ORDERLY = """
import os, signal, time
signal.signal(signal.SIGTERM, lambda *_: (os.write(1, b"in order"), os._exit(0)))
os.write(1, b"started\\n")
time.sleep(60)
"""


@pytest.mark.parametrize(
    ("child", "processes", "last_signal", "last_words"),
    [(BUSY_TWINS, 3, signal.SIGKILL, b""), (ORDERLY, 2, signal.SIGTERM, b"in order")],
    ids=["killed", "terminated"],
)
def test_a_childs_whole_group_ends_when_the_parent_is_killed(child, processes, last_signal, last_words):
    command = [sys.executable, "-c", PARENT, child, str(last_signal.value)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as parent:
        try:
            assert [parent.stdout.readline() for _ in range(processes)] == [b"started\n"] * processes
        finally:
            parent.kill()
        assert parent.communicate(timeout=20)[0] == last_words  # the pipe ends with its last writer
