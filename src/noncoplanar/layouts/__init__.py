"""Comparing array layouts by their errors over the sky."""
