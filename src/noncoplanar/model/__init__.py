"""The array, its noise, and geometry on the sky. Pure NumPy."""
