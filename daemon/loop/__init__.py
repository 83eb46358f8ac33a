"""The safety rule and the control loop."""
