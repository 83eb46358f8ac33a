"""Jobs in a process of their own, where they cannot hold up the caller's interpreter and can be killed."""
