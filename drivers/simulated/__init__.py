"""Simulated boards and a simulated radio, which speak the real bytes on ptys and sockets."""
