"""The numerical method: an augmented Lagrangian, minimised by preconditioned L-BFGS."""
