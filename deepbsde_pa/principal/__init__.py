"""The principal's search for the best contract."""
