"""Axes, borders, overlaps and reductions, for any block function."""
