"""What the real loop and the real radio run on in a rehearsal: a clock, a host, wires and boards."""
