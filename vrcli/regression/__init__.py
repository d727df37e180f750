"""Bases, orthonormal polynomials of the noise, and streaming least squares."""
