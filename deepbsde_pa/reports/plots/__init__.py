"""Figures. They are plain `matplotlib.figure.Figure`s and leave pyplot's state alone."""
