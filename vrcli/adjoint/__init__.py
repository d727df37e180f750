"""Pathwise derivatives come from algorithmic differentiation of a step's expression graph."""
