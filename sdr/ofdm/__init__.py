"""An OFDM radio that measures its own channels: the frame, its receivers, and the loop that sends it."""
