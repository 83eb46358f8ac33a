"""Layer controllers on serial ports."""
