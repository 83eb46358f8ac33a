"""The real-time alternating optimisation."""
