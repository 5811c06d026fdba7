"""Directions from delays, and their covariance. Pure NumPy."""
