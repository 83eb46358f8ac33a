"""The daemon as a process: start, signals, the control socket, reloads and saved state."""
