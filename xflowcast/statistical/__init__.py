"""Statistics in NumPy, which the methods share. Each takes arrays, and returns arrays."""
