"""Calibration runs that need the config: over the air, and on the demo's bench."""
