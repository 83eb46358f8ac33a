"""The largest problem that is accepted, so that bad input is refused in bounded time and memory."""

MAX_ATOMS = 2048
MAX_LAYERS = 32
MAX_ANTENNAS = 64
MAX_USERS = 32
MAX_WARDENS = 20
MAX_STATES = 4096
MAX_SUBBANDS = 1024

# The echo's power is the fourth power of a channel, which has to stay within double precision.
MAX_AMPLITUDE = 1e30
MIN_AMPLITUDE = 1e-30
