"""Simulated boards, which speak the real bytes on ptys."""
