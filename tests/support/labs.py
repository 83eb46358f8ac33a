"""The shipped sites, with keys changed."""

from pathlib import Path

from isaccd.simulation.sites.lab import Files

SITES = Path(__file__).parents[2] / "examples" / "sites"
# Few rows and a short search keep a rehearsal quick.
QUICK = {"site.frame.rows": 16, "config.control.budget_ms": 10}


def files(site="b210-room", **changes):
    """Two underscores in a name stand for a dot."""
    named = {name.replace("__", "."): value for name, value in changes.items()}
    return Files.read(SITES / f"{site}.toml").changed(QUICK | named)
