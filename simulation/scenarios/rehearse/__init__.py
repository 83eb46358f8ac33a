"""`isaccd rehearse`: how a site did, what limits it, and a picture of it."""
