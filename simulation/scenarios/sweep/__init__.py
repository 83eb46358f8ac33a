"""`isaccd sweep`: rehearsals over values, methods and seeds, with their table and their figures."""
