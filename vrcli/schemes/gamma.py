"""A gamma variable whose shape all paths share is made from Gaussians, by a tabulated polynomial."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.schemes.base import STEP
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import PERIOD_TIME, TIME, ZERO, Expr, Symbol, internals
from vrcli.symbolic.pointwise import Point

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

    def coefficients(self, problem: Problem, times: Array) -> Array:
        """Returns the values of `table` for each step, by Chebyshev interpolation of quantile over mean."""
        from scipy import special  # Late, because most problems never need it and it is slow to import.

        steps = {TIME: times[:-1], STEP: np.diff(times)}
        if depends(self.shape, [PERIOD_TIME]):
            steps[PERIOD_TIME] = problem.timeline.period_times(times)
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        y = _MAP_SCALE * _EDGE * nodes / np.sqrt(1 - (_EDGE * nodes) ** 2)
        tail, is_low = special.ndtr(-abs(y))[:, None], y < 0
        with np.errstate(all="ignore"):
            by_step = Point(problem.start | steps)(self.shape) * np.ones(len(times) - 1)
            shapes, taken = np.unique(by_step, return_inverse=True)
            halves = special.gammaincinv(shapes, tail[is_low]), special.gammainccinv(shapes, tail[~is_low])
            fits = chebyshev.chebfit(nodes, np.log(np.vstack(halves) / shapes), _DEGREE)
        powers = np.zeros((len(shapes), _DEGREE + 1))
        for row, fit in zip(powers, map(chebyshev.cheb2poly, fits.T), strict=True):
            row[: len(fit)] = fit
        return np.asarray(powers[taken])


def tabulate(quantiles: Sequence[GammaQuantile], problem: Problem, times: Array) -> Array:
    """Returns the tables side by side."""
    return np.hstack([each.coefficients(problem, times) for each in quantiles])
