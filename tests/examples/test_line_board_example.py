"""The example driver, found through its entry point as if pip had installed it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from installed import install_example
from running import isaccd

EXAMPLE = Path(__file__).parents[2] / "examples" / "line_board"


@pytest.fixture
def installed(tmp_path):
    return install_example(tmp_path, EXAMPLE)


def check(folder, options, environment):
    config = folder / "lab.toml"
    layer = f'[[layer]]\ndriver = "line-board"\nport = "/dev/null"\noptions = {{ {options} }}\n'
    config.write_text(f"[surface]\nlayers = 1\natoms = [8, 4]\nphase_bits = 2\n{layer}")
    return isaccd("check", "--config", config, env=environment)


def test_it_passes_the_contract(installed):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", EXAMPLE]
    done = subprocess.run(command, capture_output=True, text=True, env=installed, check=False)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


def test_its_own_keys_are_read_and_checked(tmp_path, installed):
    good = check(tmp_path, "address = 3", installed)
    assert good.returncode == 0 and "address = 3" in good.stdout, good.stderr
    misspelt = check(tmp_path, "adress = 3", installed)
    assert misspelt.returncode == 2 and "adress" in misspelt.stderr and "address" in misspelt.stderr


def test_a_driver_that_is_not_installed_is_named(tmp_path):
    refused = check(tmp_path, "address = 3", os.environ)
    assert refused.returncode == 2 and "line-board" in refused.stderr and "native" in refused.stderr
