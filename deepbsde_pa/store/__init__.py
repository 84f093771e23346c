"""Writes run folders and checkpoints, whole or not at all, and knows the older formats."""
