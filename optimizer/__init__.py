"""The real-time alternating optimisation, the SDP methods of the paper and its baselines."""
