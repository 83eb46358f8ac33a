"""The OFDM radio's radar: echoes for the daemon, detections and tracks. docs/radar.md follows its steps."""
