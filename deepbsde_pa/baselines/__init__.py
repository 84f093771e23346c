"""Classical methods for mean-field problems, behind the common interfaces."""
