"""The OFDM radio against the real daemon, through a simulated air that only samples pass."""
