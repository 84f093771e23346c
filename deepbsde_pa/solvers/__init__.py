"""Solvers for the agents' problem, behind one interface."""
