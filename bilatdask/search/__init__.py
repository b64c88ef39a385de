"""Grids, optimisers and self-tuning."""
