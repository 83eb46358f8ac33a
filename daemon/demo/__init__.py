"""Where scripts that were written for an earlier release look for the bench."""
