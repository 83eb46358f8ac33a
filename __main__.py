"""`python -m isaccd`."""

from .daemon.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
