"""The search for a pattern."""
