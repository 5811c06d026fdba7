"""Figures that draw what the tables say."""
