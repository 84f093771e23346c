"""Checks of a finished solution. Nothing here feeds back into training."""
