"""GNU Radio and SoapySDR, which only the system's Python has."""

import functools
import os
import subprocess

import pytest

SYSTEM_PYTHON = "/usr/bin/python3"


@functools.cache
def _imports(modules):
    return not subprocess.run(
        f"{SYSTEM_PYTHON} -c 'import {modules}'", shell=True, capture_output=True
    ).returncode


def need(modules):
    if not _imports(modules):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{SYSTEM_PYTHON} lacks {modules}")
