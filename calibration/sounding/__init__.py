"""The exchange with the radio: patterns to latch, and the channels that it measures under them."""
