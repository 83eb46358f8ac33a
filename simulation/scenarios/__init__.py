"""What is run: the demos, rehearsals on a simulated clock, fault drills and the paper's figures."""
