"""Flawed stacks and radios, at the level of channels or of samples."""
