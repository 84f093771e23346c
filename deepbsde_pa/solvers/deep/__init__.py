"""The deep BSDE solver: its two schemes, its error estimate, its refinement and its status."""
