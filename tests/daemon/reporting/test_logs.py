import json
import socket
import struct
import subprocess
import sys

import pytest

HOSTILE = "x\n<3>forged \x1b[2J\x9b\u2028\u202e"
SCRIPT = f"""
import os, sys, structlog
from isaccd.daemon.reporting.logs import LogWriter
log_format, journal = sys.argv[1:]
if journal:
    stream = os.fstat(2)
    os.environ["JOURNAL_STREAM"] = f"{{stream.st_dev}}:{{stream.st_ino}}"
logs, log = LogWriter(log_format, "info", journal), structlog.get_logger()
log.debug("hidden")
log.info("plan", dep_margin=[0.001234567, 0.02])
log.warning("rejected", detail={HOSTILE!r}, traffic=[{HOSTILE!r}])
try:
    raise ValueError({HOSTILE!r})
except ValueError:
    log.exception("crashed")
logs.close(20)
"""


def logged(log_format, journal=""):
    command = [sys.executable, "-c", SCRIPT, log_format, str(journal)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()


def test_text_is_readable_and_cannot_be_forged():
    lines = logged("text")
    assert "dep_margin=[0.001235, 0.02]" in lines[0]
    assert all(line.isprintable() for line in lines)
    assert sum(not line.startswith("    ") for line in lines) == 3


def test_json_keeps_the_text_as_it_came():
    lines = [json.loads(line) for line in logged("json")]
    assert [line["level"] for line in lines] == ["info", "warning", "error"]
    assert lines[1]["detail"] == HOSTILE
    assert all("timestamp" in line for line in lines)


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_every_line_has_its_priority_when_only_the_stream_reaches_the_journal(tmp_path, log_format):
    priorities = [line[:3] for line in logged(log_format, tmp_path / "absent")]
    assert priorities[:2] == ["<6>", "<4>"]
    assert set(priorities[2:]) == {"<3>"}


def test_the_journal_gets_fields(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
        journal.bind(str(tmp_path / "j"))
        assert logged("text", tmp_path / "j") == []
        data, entry = journal.recv(65536), {}
    while data:
        name, _, data = data.partition(b"\n")
        (length,) = struct.unpack_from("<Q", data)
        entry[name.decode()], data = data[8 : 8 + length].decode(), data[9 + length :]
    assert (entry["EVENT"], entry["PRIORITY"]) == ("plan", "6")
    assert json.loads(entry["DEP_MARGIN"]) == [0.001234567, 0.02]


def test_a_blocked_reader_costs_lines_and_no_time():
    script = (
        "import structlog, sys; from isaccd.daemon.reporting.logs import LogWriter\n"
        "logs = LogWriter('json')\n"
        "for n in range(9000): structlog.get_logger().info('line', n=n)\n"
        "print('done', flush=True); sys.stdin.read(); logs.close(20)"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as process:
        assert process.stdout.readline() == "done\n"
        lines = 0
        while lines < 9000:
            line = json.loads(process.stderr.readline())
            lines += line.get("count", 1)
        process.stdin.close()
    assert line["event"] == "log_lines_dropped"
    assert lines == 9000


def test_an_event_that_cannot_be_written_costs_only_itself():
    script = (
        "import structlog; from isaccd.daemon.reporting.logs import LogWriter\n"
        "logs, log = LogWriter('json'), structlog.get_logger()\n"
        "log.info('odd', counts={(1, 2): 3}); log.info('next'); logs.close(20)"
    )
    lines = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True
    ).stderr.splitlines()
    assert [json.loads(line)["event"] for line in lines] == ["log_line_failed", "next"]


def test_a_non_blocking_stream_that_fills_loses_no_line():
    script = (
        "import os, structlog; from isaccd.daemon.reporting.logs import LogWriter\n"
        "os.set_blocking(2, False); logs = LogWriter('json')\n"
        "for n in range(100): structlog.get_logger().info('line', padding='x' * 3000)\n"
        "logs.close(0.2); print('full', flush=True); logs.close(20)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline() == b"full\n"
        assert [json.loads(line)["event"] for line in process.stderr] == ["line"] * 100
