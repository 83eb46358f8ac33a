"""What the daemon tells its operator: logs, status and metrics."""
