"""Links to the outside: layer controllers, the radio, files, and the simulated twins."""
