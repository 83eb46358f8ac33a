"""Many runs on all cores, which go on where they stopped: what `reproduce` and `sweep` share."""
