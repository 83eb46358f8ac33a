"""The stack: its geometry, diffraction between layers, the cascade, and the network with reflections."""
