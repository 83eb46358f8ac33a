"""Propagation: where people are, and the paths that lead to them."""
