"""Sites: the file that describes one, and the lab that a rehearsal builds from it and a config."""
