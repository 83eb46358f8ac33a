"""Algorithm 1 of the paper, on semidefinite programs."""
