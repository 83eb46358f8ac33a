"""Worlds, flawed stacks and a radio to run the daemon against, and the judge of what went on air."""
