"""Beams for a pattern that is latched."""
