"""These are the multilevel methods, with and without extrapolation."""
