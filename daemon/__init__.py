"""The daemon: its config, the control loop with the safety rule, the service, logs and recordings."""
