"""Reproducing the paper: its equations, the experiments, the verdict and the figures."""
