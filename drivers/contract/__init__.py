"""The tests that every board driver must pass, for its author to run with pytest. See docs/boards.md."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.promises")  # so that a failure shows the values

from .promises import DriverContract  # noqa: E402

__all__ = ["DriverContract"]
