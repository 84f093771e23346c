"""Classical solvers of the agents' problem, to compare the deep solver with."""
