"""Metrics, noise models and noise estimates."""
