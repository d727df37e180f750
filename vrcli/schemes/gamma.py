"""A gamma variable of constant shape is made from Gaussians, by a polynomial that a step tabulates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internals

# The logarithm of the gamma quantile of a Gaussian y is a polynomial of this degree in y/√(y² + _MAP_SCALE²),
# for |y| up to _FARTHEST. Of the scales 5, 7 and 10 this one did best at shape ½, with an error below 1e-5.
_DEGREE, _MAP_SCALE, _FARTHEST = 24, 7, 8
_EDGE = _FARTHEST / np.hypot(_FARTHEST, _MAP_SCALE)


@dataclass(frozen=True)
class GammaQuantile:
    """This is the quantile function for a shape of ½ or more. `table` holds its polynomial's coefficients."""

    shape: Expr
    table: tuple[Symbol, ...]

    @classmethod
    def of(cls, shape: Expr, name: str) -> "GammaQuantile":
        return cls(shape, internals(f"{name}_gamma", _DEGREE + 1))

    def __call__(self, gaussian: Expr) -> Expr:
        """Returns the gamma variable that has the same rank as a standard Gaussian one."""
        y = fn.minimum(fn.maximum(gaussian, -_FARTHEST), _FARTHEST)
        u = y / fn.sqrt(y**2 + _MAP_SCALE**2) / fn.number(_EDGE)
        polynomial = ZERO
        for coefficient in reversed(self.table):
            polynomial = polynomial * u + coefficient
        return fn.exp(polynomial) * self.shape

    def coefficients(self, problem: Problem) -> Array:
        """Returns the values of `table`, by Chebyshev interpolation of the quantile over its mean."""
        from scipy import special  # Late, because most problems never need it and it is slow to import.

        shape = evaluate(self.shape, problem.start)
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        y = _MAP_SCALE * _EDGE * nodes / np.sqrt(1 - (_EDGE * nodes) ** 2)
        tail = special.ndtr(-abs(y))
        quantiles = np.where(y < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        powers = chebyshev.cheb2poly(chebyshev.chebfit(nodes, np.log(quantiles / shape), _DEGREE))
        return np.pad(np.asarray(powers, float), (0, _DEGREE + 1 - len(powers)))


def tabulate(quantiles: Sequence[GammaQuantile], problem: Problem, times: Array) -> Array:
    """Returns the tables side by side, the same for every step."""
    row = np.concatenate([each.coefficients(problem) for each in quantiles])
    return np.tile(row, (len(times) - 1, 1))
