"""Where an asset's variance is linear in independent square-root factors, E exp(p·log x) is known.

It is exp(p·log E x + Σ (A + B·v₀)), where A and B solve a Riccati equation for each factor (Heston, 1993).
Only p = ½ + iω is used. There the mean is finite at every horizon, and exp(p·log x) has a variance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from vrcli.kernels import Array
from vrcli.problem import TIME, Model, Problem
from vrcli.schemes.decay import decayed_time, end_weight, inflow_weight
from vrcli.schemes.moves import without_rounding
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, simplified, substitute, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers

# The formulas divide by s², which is kept above this. That and rounding each change them by about 1e-8.
_LEAST_VARIANCE = 1e-8


class Factor(NamedTuple):
    """This is dv = (a − kv) dt + s√v dW. It adds qv to a variance or a rate, and its covariance is mv."""

    state: Symbol
    a: Expr
    k: Expr
    s_squared: Expr
    q: Expr
    m: Expr

    def absorption_rate(self, horizon: Expr) -> Expr:
        """Returns s²/2v at the mean of v up to the horizon. Noise takes v to zero at about this rate."""
        last = self.state * fn.exp(-self.k * horizon) + self.a * decayed_time(self.k, horizon)
        integral = end_weight(self.k, horizon) * (self.state + last) + self.a * inflow_weight(self.k, horizon)
        return self.s_squared * horizon / (2 * integral)

    def exponent(
        self, problem: Problem, frequencies: Array, time: float, since: float
    ) -> NDArray[np.complex128]:
        """Returns log E exp(A + B·v(since)), where A and B solve the Riccati equation from then on.

        Its coefficients are c = q(ω² + ¼)/2 and b = k − pm.
        """
        start, a, k, s_squared, q, m = (evaluate(each, problem.start) for each in self)
        if not (k > m / 2 and min(a, start) >= 0):
            # Otherwise the principal branch of the logarithm need not be the continuous one.
            raise NotSmoothable(
                f"Fourier controls need {self.state} to revert faster than half its covariance rate",
                "Name the other kinds under `smoothing`.",
            )
        s_squared, b = max(s_squared, _LEAST_VARIANCE), k - (1 / 2 + 1j * frequencies) * m
        integral, slope = riccati(q * (frequencies**2 + 1 / 4) / 2, b, s_squared, time - since)
        # This is the Laplace transform of the noncentral χ² law of v(since).
        rest = 1 - slope * s_squared * (-math.expm1(-k * since) / k if k else since) / 2
        return np.asarray(
            a * (integral - 2 * np.log(rest) / s_squared) + start * math.exp(-k * since) * slope / rest
        )


def riccati(
    c: ArrayLike, b: ArrayLike, s_squared: float, time: float
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Returns ∫B dt and B at a time, where B′ = −c − bB + s²B²/2 and B(0) = 0."""
    c, b, s_squared = np.asarray(c, complex), np.asarray(b, complex), max(s_squared, _LEAST_VARIANCE)
    d = np.sqrt(b**2 + 2 * s_squared * c)
    decayed, limit = -np.expm1(-d * time) / d, 2 * c / (d + b)
    rest = 1 - s_squared * limit * decayed / 2
    return -limit * time - 2 * np.log(rest) / s_squared, -c * decayed / rest


class AffineAsset(NamedTuple):
    """The asset's mean grows at the rate `growth`. Its logarithm has this variance beside the factors'."""

    growth: Expr
    variance: Expr
    factors: tuple[Factor, ...]

    def exponent(
        self, problem: Problem, frequencies: Array, time: float, since: float = 0.0
    ) -> NDArray[np.complex128]:
        """Returns log E (R/E R)^(½ + iω) of the return R = x(time)/x(since), for each frequency ω."""
        own = -evaluate(self.variance, problem.start) * (time - since) * (frequencies**2 + 1 / 4) / 2
        return np.asarray(
            own + sum(each.exponent(problem, frequencies, time, since) for each in self.factors)
        )

    def log_growth(self, problem: Problem, times: Array) -> Array:
        """Returns ∫growth dt up to each time of a grid, by the midpoint rule as in the schemes."""
        start = problem.start
        if not depends(self.growth, [TIME, PERIOD_TIME]):
            return evaluate(self.growth, start) * times
        middles, periods = (times[:-1] + times[1:]) / 2, problem.timeline.period_times(times)
        rates = [
            evaluate(self.growth, start | {TIME: middle, PERIOD_TIME: period})
            for middle, period in zip(middles, periods, strict=True)
        ]
        return np.append(0.0, np.cumsum(rates * np.diff(times)))


def affine_asset(model: Model, x: Symbol, is_geometric: bool) -> AffineAsset:
    """Returns the description of x, or of exp(x) if x is not geometric."""

    def unfloored(expr: Expr) -> Expr:
        return substitute(expr, {fn.maximum(x, ZERO): x}) if is_geometric else expr

    coordinate = fn.log(x) if is_geometric else x
    loadings = {k: unfloored(each) for k, each in model.loadings(coordinate).items()}
    variance, drift = model.covariation(loadings, loadings), unfloored(model.drift[model.states.index(x)])
    states = [v for v in model.states if depends(variance, [v])]
    growth = simplified(drift / x if is_geometric else drift + variance / 2)
    factors = []
    for v in states:
        variance, q = _linear(variance, v)
        growth, in_growth = _linear(growth, v)
        covariance_at_zero, m = _linear(model.covariation(model.loadings(v), loadings), v)
        if without_rounding(in_growth) != 0 or simplified(covariance_at_zero) != 0:
            raise _not_affine()
        factors.append(_factor(model, v, states, q, m))
    parameters = set(model.parameters)
    if (
        not factors
        or variables(variance) - parameters
        or variables(growth) - parameters - {TIME, PERIOD_TIME}
    ):
        raise _not_affine()
    return AffineAsset(growth, variance, tuple(factors))


def affine_rate(model: Model, rate: Expr) -> tuple[Expr, tuple[Factor, ...]]:
    """Returns the constant and the factors of a rate c + Σ qv."""
    factors = []
    states = [v for v in model.states if depends(rate, [v])]
    for v in states:
        rate, q = _linear(rate, v)
        factors.append(_factor(model, v, states, q, ZERO))
    if not factors or variables(rate) - set(model.parameters):
        raise _not_affine()
    return rate, tuple(factors)


def _factor(model: Model, v: Symbol, among: Sequence[Symbol], q: Expr, m: Expr) -> Factor:
    """Returns v as a square-root factor with constant coefficients, independent of the others."""
    noise = model.loadings(v)
    a, reversion = _linear(model.drift[model.states.index(v)], v)
    at_zero, s_squared = _linear(model.covariation(noise, noise), v)
    others = (model.covariation(noise, model.loadings(z)) for z in among if z != v)
    is_constant = variables(sp.Tuple(a, reversion, s_squared, q, m)) <= set(model.parameters)
    if not is_constant or any(simplified(each) != 0 for each in (at_zero, *others)):
        raise _not_affine()
    return Factor(v, a, -reversion, s_squared, q, m)


def _linear(expr: Expr, v: Symbol) -> tuple[Expr, Expr]:
    terms = powers(expr, v)
    if terms is None or set(terms) - {ZERO, ONE}:
        raise _not_affine()
    return terms.get(ZERO, ZERO), terms.get(ONE, ZERO)


def _not_affine() -> NotSmoothable:
    return NotSmoothable("the variance or the rate is not linear in independent square-root processes")
