"""Variance-reduced Monte Carlo for diffusions."""

__version__ = "0.1.0"
