import os
from pathlib import Path

import pytest

from isaccd.daemon.service.state_dir import StateDir


@pytest.fixture
def flushed(monkeypatch):
    """Each folder that was flushed, with the names in it at that moment."""
    seen, fsync = [], os.fsync

    def note(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        if path.is_dir():
            seen.append((path, set(os.listdir(path))))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    return seen


def test_saved_state_reaches_the_disk_with_its_folders(tmp_path, flushed):
    folder = tmp_path / "new" / "state"
    state = StateDir(folder)
    state.save_operator_hold("cabling")
    state.save_operator_hold(None)
    state.close()
    assert flushed == [
        (tmp_path, {"new"}),
        (folder.parent, {"state"}),
        (folder, {"lock", "hold.json"}),
        (folder, {"lock"}),
    ]
