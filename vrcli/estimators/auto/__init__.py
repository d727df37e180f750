"""Choosing scheme, grids, sampling and control variate from pilots, by variance × counted cost."""
