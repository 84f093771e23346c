"""The one interface of all solvers, the deep solver, and the classical baselines."""
