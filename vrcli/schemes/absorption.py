"""This is the exact transition of dx = x^p dW for 0 < p < 1, which is absorbed at zero.

Let n = 2 − 2p and c = n²τ/4 for a time τ, and let G be a gamma variable of shape 1/n. The next value is 0 if
xⁿ ≤ 2cG. Otherwise its n-th power is c times a χ² variable with two degrees of freedom and noncentrality
xⁿ/c − 2G (Makarov and Glew, 2010). With p = ½ it is Feller's branching diffusion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import HALF, ZERO, Expr, Symbol, internals
from vrcli.symbolic.powers import raised

# The logarithm of the gamma quantile of a Gaussian y is a polynomial of this degree in y/√(y² + _MAP_SCALE²),
# for |y| up to _FARTHEST. Of the scales 5, 7 and 10 this one did best at shape ½, with an error below 1e-5.
_DEGREE, _MAP_SCALE, _FARTHEST = 24, 7, 8
_EDGE = _FARTHEST / np.hypot(_FARTHEST, _MAP_SCALE)
# An exponent is kept this far below 1, where the transition tends to the lognormal one.
_NEARLY_ONE = fn.number(1e-7)


def chi_squared_power(exponent: Expr) -> Expr:
    """Returns n = 2 − 2p."""
    return fn.maximum(2 - 2 * exponent, _NEARLY_ONE)


@dataclass(frozen=True)
class Absorption:
    """This is the transition for one state, with the Gaussians and the table that it needs besides y."""

    exponent: Expr
    gaussians: tuple[Symbol, ...]
    table: tuple[Symbol, ...]

    @classmethod
    def of(cls, exponent: Expr, name: str) -> "Absorption":
        """Returns the transition for an exponent. At p = ½, G is half a χ² variable and needs no table."""
        if exponent == HALF:
            return cls(exponent, internals(f"{name}_z", 3), ())
        return cls(exponent, internals(f"{name}_z", 2), internals(f"{name}_gamma", _DEGREE + 1))

    def after(self, x: Expr, time: Expr, y: Expr) -> Expr:
        """Returns the value after this time, which moves with the Gaussian y."""
        n, (across, *others) = chi_squared_power(self.exponent), self.gaussians
        scale = n**2 * time / 4
        left = raised(x, n) - 2 * scale * self._gamma(others)
        alive = (fn.sqrt(fn.maximum(left, ZERO)) + fn.sqrt(scale) * y) ** 2 + scale * across**2
        return fn.where(fn.less(ZERO, left), raised(alive, 1 / n), ZERO)

    def _gamma(self, gaussians: Sequence[Symbol]) -> Expr:
        """Returns the gamma variable G, from two Gaussians at p = ½ and otherwise from one."""
        if not self.table:
            return sp.Add(*(z**2 for z in gaussians)) / 2
        y = fn.minimum(fn.maximum(gaussians[0], -_FARTHEST), _FARTHEST)
        u = y / fn.sqrt(y**2 + _MAP_SCALE**2) / fn.number(_EDGE)
        polynomial = ZERO
        for coefficient in reversed(self.table):
            polynomial = polynomial * u + coefficient
        return fn.exp(polynomial) / chi_squared_power(self.exponent)

    def coefficients(self, problem: Problem) -> Array:
        """Returns the values of `table`, by Chebyshev interpolation of the quantile over its mean."""
        from scipy import special  # Late, because most problems never need it and it is slow to import.

        shape = 1 / evaluate(chi_squared_power(self.exponent), problem.start)

        nodes = chebyshev.chebpts1(_DEGREE + 1)
        y = _MAP_SCALE * _EDGE * nodes / np.sqrt(1 - (_EDGE * nodes) ** 2)
        tail = special.ndtr(-abs(y))
        quantiles = np.where(y < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        powers = chebyshev.cheb2poly(chebyshev.chebfit(nodes, np.log(quantiles / shape), _DEGREE))
        return np.pad(np.asarray(powers, float), (0, _DEGREE + 1 - len(powers)))


def tabulate(absorptions: Sequence[Absorption], problem: Problem, times: Array) -> Array:
    """Returns the tables side by side, the same for every step."""
    row = np.concatenate([each.coefficients(problem) for each in absorptions if each.table])
    return np.tile(row, (len(times) - 1, 1))
