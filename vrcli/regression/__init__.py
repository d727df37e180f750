"""This package fits functions of the state by least squares on simulated paths.

`basis` reads the user's choice of functions. `automatic` ranks products of a problem's `building_blocks`, and
`candidates` cuts that list at the lengths that a control variate tries. A `design` evaluates a basis on a
grid, `least_squares` solves for its coefficients, and `noise_terms` has the polynomials of the noise in which
a martingale increment is expanded.
"""
