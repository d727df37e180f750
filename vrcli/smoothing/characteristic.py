"""Where an asset's variance is linear in independent square-root factors, E exp(p·log x) is known.

It is exp(p·(log x₀ + ∫μ dt) + Σ (A + B·v₀)), where A and B solve a Riccati equation for each factor (Heston,
1993). Only p = ½ + iω is used. There the mean is finite at every horizon, and exp(p·log x) has a variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from vrcli.problem import TIME, Model
from vrcli.smoothing.exponentials import TINY, NotSmoothable
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, simplified, substitute, variables
from vrcli.symbolic.functions import HALF, ONE, PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers

# The formulas divide by s², which is kept above this. That and rounding each change them by about 1e-8.
_LEAST_VARIANCE = fn.number(1e-8)


@dataclass(frozen=True)
class Complex:
    """This is a complex number whose parts are real expressions, as kernels have no others."""

    real: Expr
    imaginary: Expr = ZERO

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imaginary + other.imaginary)

    def __sub__(self, other: "Complex") -> "Complex":
        return self + other.times(-ONE)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imaginary, other.real, other.imaginary
        return Complex(a * c - b * d, a * d + b * c)

    def times(self, factor: Expr) -> "Complex":
        return Complex(factor * self.real, factor * self.imaginary)

    @property
    def norm(self) -> Expr:
        return self.real**2 + self.imaginary**2

    def reciprocal(self) -> "Complex":
        return Complex(self.real, -self.imaginary).times(1 / self.norm)

    def sqrt(self) -> "Complex":
        real = fn.sqrt((fn.sqrt(self.norm) + self.real) / 2 + TINY)
        return Complex(real, self.imaginary / (2 * real))

    def exp(self) -> "Complex":
        return Complex(fn.cos(self.imaginary), fn.sin(self.imaginary)).times(fn.exp(self.real))

    def log(self) -> "Complex":
        angle = 2 * fn.atan(self.imaginary / (fn.sqrt(self.norm) + self.real))
        return Complex(fn.log(self.norm) / 2, angle)


class Factor(NamedTuple):
    """This is dv = (a − kv) dt + s√v dW, which adds qv to the variance of log x and has a covariance mv."""

    state: Symbol
    a: Expr
    k: Expr
    s_squared: Expr
    q: Expr
    m: Expr

    @property
    def margin(self) -> Expr:
        """While this is at least zero, the principal branch of the logarithm is the continuous one."""
        return self.k - self.m / 2

    def exponent(self, frequency: Expr, time: Expr, start: Expr) -> Complex:
        """Returns A + B·v₀, where B′ = −qw/2 − bB + s²B²/2 and A′ = aB, for w = ω² + ¼ and b = k − pm."""
        s_squared, source = fn.maximum(self.s_squared, _LEAST_VARIANCE), self.q * (frequency**2 + HALF**2)
        b, one = Complex(self.margin, -self.m * frequency), Complex(ONE)
        d = (b * b + Complex(s_squared * source)).sqrt()
        decayed = (one - d.times(-time).exp()) * d.reciprocal()
        limit = (d + b).reciprocal().times(source)
        rest = one - (limit * decayed).times(s_squared / 2)
        slope = (decayed * rest.reciprocal()).times(-source / 2)
        return slope.times(start) - (limit.times(time) + rest.log().times(2 / s_squared)).times(self.a)


class AffineAsset(NamedTuple):
    """The asset's mean grows at the rate `growth`. Its logarithm has this variance beside the factors'."""

    growth: Expr
    variance: Expr
    factors: tuple[Factor, ...]

    def exponent(self, frequency: Expr, time: Expr, log_forward: Expr, starts: dict[Symbol, Expr]) -> Complex:
        """Returns log E exp((½ + iω)·log x) at a time, from log E x there and the factors' starts."""
        total = Complex(HALF, frequency).times(log_forward)
        total -= Complex(self.variance * time * (frequency**2 + HALF**2) / 2)
        return sum((each.exponent(frequency, time, starts[each.state]) for each in self.factors), total)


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
