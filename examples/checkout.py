"""Import this first to get `isaccd` from the checkout, in a Python that has not installed it."""

import sys
from importlib import util
from pathlib import Path

if util.find_spec("isaccd") is None:
    # The repository's root is the package, whatever its folder is called.
    spec = util.spec_from_file_location("isaccd", Path(__file__).resolve().parents[1] / "__init__.py")
    sys.modules["isaccd"] = util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules["isaccd"])
