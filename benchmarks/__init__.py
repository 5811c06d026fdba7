"""Measurements of speed, memory and the gate's error rates. None of them is a test."""
