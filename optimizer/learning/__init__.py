"""Finding a pattern from measured channels alone. Nothing here is relied on by a certificate."""
