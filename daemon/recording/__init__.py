"""Recording the daemon's work, and replaying and plotting it afterwards."""
