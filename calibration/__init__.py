"""Cell tables, the over-the-air fit of the stack, channel sounding and the calibration file."""
