"""Optimal stopping: lower bounds from a fitted exercise policy, upper bounds from duality."""
