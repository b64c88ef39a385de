"""Numba loops over NumPy arrays."""
