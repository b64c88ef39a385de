"""Numba loops over padded arrays."""
