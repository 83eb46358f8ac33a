"""The files of a calibration, and its description in words and pictures."""
