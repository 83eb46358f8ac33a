import os
import stat
import time
from contextlib import closing

import pytest

from isaccd.drivers import claims
from isaccd.drivers.gate import Gate
from isaccd.drivers.radio.settings import LinkSettings
from isaccd.errors import RunError

RADIO = LinkSettings(plans_bind=False)
OTHER_RADIO = LinkSettings(plans="tcp://127.0.0.1:6000")


@pytest.fixture(autouse=True)
def notes(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "FOLDERS", (tmp_path / "absent", tmp_path))
    return lambda: list(tmp_path.glob("isaccd-*"))


def test_ports_are_taken_all_or_none():
    with closing(Gate(["a"])), closing(Gate(["a", "b"])) as second, closing(Gate(["b"])) as third:
        assert "held by another process" in second.obstacle()
        assert third.obstacle() == ""
        with pytest.raises(RunError, match=f"pid {os.getpid()}"):
            second.wait(print)


def test_only_a_lease_to_the_same_radio_is_left_to_a_hold():
    with closing(Gate(["a"], RADIO)) as first:
        first.promise(100)
        first.promise(1)
    with closing(Gate(["a"], RADIO)) as same:
        assert same.obstacle() == ""
        assert 50 < same.inherited_lease_s <= 100
    with closing(Gate(["a"], OTHER_RADIO)) as other:
        assert "stays closed" in other.obstacle()
        assert other.inherited_lease_s == 0
    with closing(Gate(["b"])) as elsewhere:
        assert elsewhere.obstacle() == ""


def test_a_process_that_ends_with_a_quiet_radio_leaves_nothing(notes):
    with closing(Gate(["a"], RADIO)) as gate:
        gate.promise(100)
        gate.finished(quiet_at=time.monotonic())
    assert not notes()


def test_a_pull_socket_is_not_shared_but_a_subscription_is():
    pulling = LinkSettings(plans="tcp://127.0.0.1:6001", csi_socket="pull")
    refused = pytest.raises(RunError, match=r"already uses \[radio\] csi")
    with closing(Gate([], RADIO)), closing(Gate([], OTHER_RADIO)), closing(Gate([], pulling)), refused:
        Gate([], LinkSettings(plans="tcp://127.0.0.1:6002", csi_socket="pull"))


def test_every_user_can_read_a_note_whatever_the_umask(notes):
    umask = os.umask(0o077)
    try:
        with closing(Gate(["a"])):
            assert [stat.S_IMODE(path.stat().st_mode) for path in notes()] == [0o644]
    finally:
        os.umask(umask)


def test_files_that_are_no_notes_are_passed_over(tmp_path):
    (tmp_path / "isaccd-1.claim").write_text("[1")
    (tmp_path / "isaccd-2.claim").mkdir()
    os.mkfifo(tmp_path / "isaccd-3.claim")
    with closing(Gate(["a"])) as gate:
        assert gate.obstacle() == ""


def test_with_nowhere_to_leave_a_note_nothing_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "FOLDERS", (tmp_path / "absent",))
    with pytest.raises(RunError, match=r"cannot be claimed: .*absent: No such file"):
        Gate(["a"])


def test_a_note_that_is_read_while_it_is_rewritten_still_counts(monkeypatch):
    with closing(Gate(["a"], RADIO)):
        pread, torn = os.pread, iter([b'{"v": 1, "pid": 1, "pl'])
        monkeypatch.setattr(os, "pread", lambda *args: next(torn, None) or pread(*args))
        with pytest.raises(RunError, match="another daemon"):
            Gate(["b"], RADIO)
