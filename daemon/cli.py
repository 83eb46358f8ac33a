"""Where launchers that an earlier release installed look for `main`."""

from ..cli.main import main

__all__ = ["main"]
