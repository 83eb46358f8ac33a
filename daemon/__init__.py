"""The config, the safety rule, the control loop, logs and the command line."""
