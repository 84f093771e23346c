"""The one interface of all solvers."""
