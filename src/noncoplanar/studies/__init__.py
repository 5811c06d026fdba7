"""Numerical experiments on the estimators. No files and no plots."""
