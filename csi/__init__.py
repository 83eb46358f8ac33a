"""Channel state information: from what a radio sends to channels with radii. No I/O."""
