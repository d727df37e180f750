"""Where an asset's variance is linear in independent square-root factors, E exp(p·log x) is known.

It is exp(p·log E x + Σ (A + B·v₀)), where A and B solve a Riccati equation for each factor (Heston, 1993).
Only p = ½ + iω is used. There the mean is finite at every horizon, and exp(p·log x) has a variance.
"""

from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.problem import TIME, Model, Problem
from vrcli.schemes.decay import decayed_time, end_weight, inflow_weight
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, simplified, substitute, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers

# The formulas divide by s², which is kept above this. That and rounding each change them by about 1e-8.
_LEAST_VARIANCE = 1e-8


class Factor(NamedTuple):
    """This is dv = (a − kv) dt + s√v dW, which adds qv to the variance of log x and has a covariance mv."""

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

    def exponent(self, problem: Problem, frequencies: Array, time: float) -> NDArray[np.complex128]:
        """Returns A + B·v₀, where B′ = −qw/2 − bB + s²B²/2 and A′ = aB, for w = ω² + ¼ and b = k − pm."""
        start, a, k, s_squared, q, m = (evaluate(each, problem.start) for each in self)
        if not (k > m / 2 and min(a, start) >= 0):
            # Otherwise the principal branch of the logarithm need not be the continuous one.
            raise NotSmoothable(
                f"Fourier controls need {self.state} to revert faster than half its covariance rate",
                "Name the other kinds under `smoothing`.",
            )
        s_squared, source = max(s_squared, _LEAST_VARIANCE), q * (frequencies**2 + 1 / 4)
        b = k - (1 / 2 + 1j * frequencies) * m
        d = np.sqrt(b**2 + s_squared * source)
        decayed, limit = -np.expm1(-d * time) / d, source / (d + b)
        rest = 1 - s_squared * limit * decayed / 2
        return np.asarray(
            -start * source * decayed / (2 * rest) - a * (limit * time + 2 * np.log(rest) / s_squared)
        )


class AffineAsset(NamedTuple):
    """The asset's mean grows at the rate `growth`. Its logarithm has this variance beside the factors'."""

    growth: Expr
    variance: Expr
    factors: tuple[Factor, ...]

    def exponent(self, problem: Problem, frequencies: Array, time: float) -> NDArray[np.complex128]:
        """Returns log E (x/E x)^(½ + iω) at a time, for each frequency ω."""
        own = -evaluate(self.variance, problem.start) * time * (frequencies**2 + 1 / 4) / 2
        return np.asarray(own + sum(each.exponent(problem, frequencies, time) for each in self.factors))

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
    factors, noises = [], {v: model.loadings(v) for v in states}
    for v in states:
        variance, q = _linear(variance, v)
        growth, in_growth = _linear(growth, v)
        a, reversion = _linear(model.drift[model.states.index(v)], v)
        at_zero, s_squared = _linear(model.covariation(noises[v], noises[v]), v)
        covariance_at_zero, m = _linear(model.covariation(noises[v], loadings), v)
        others = (model.covariation(noises[v], noises[z]) for z in states if z != v)
        if any(simplified(each) != 0 for each in (in_growth, at_zero, covariance_at_zero, *others)):
            raise _not_affine()
        factors.append(Factor(v, a, -reversion, s_squared, q, m))
    constants = sp.Tuple(variance, *(each for factor in factors for each in factor[1:]))
    parameters = set(model.parameters)
    if (
        not factors
        or variables(constants) - parameters
        or variables(growth) - parameters - {TIME, PERIOD_TIME}
    ):
        raise _not_affine()
    return AffineAsset(growth, variance, tuple(factors))


def _linear(expr: Expr, v: Symbol) -> tuple[Expr, Expr]:
    terms = powers(expr, v)
    if terms is None or set(terms) - {ZERO, ONE}:
        raise _not_affine()
    return terms.get(ZERO, ZERO), terms.get(ONE, ZERO)


def _not_affine() -> NotSmoothable:
    return NotSmoothable("the asset's variance is not linear in independent square-root processes")
