"""A simulated air for the OFDM radio, through which only samples pass, and the demo on it."""
