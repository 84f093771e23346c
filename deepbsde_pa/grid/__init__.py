"""The grid solver for the one-period REC market, in NumPy and SciPy."""
