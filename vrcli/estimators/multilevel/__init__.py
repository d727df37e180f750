"""Multilevel Monte Carlo, with and without extrapolation."""
