"""Filters as values: parameters, halo, statistics needed and block function."""
