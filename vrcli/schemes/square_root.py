"""These are transitions of the square-root process dv = (a − kv) dt + s√v dW that stay at or above zero.

With ψ = (1 − e^(−kh))/k, the next value has mean m = v e^(−kh) + aψ and variance s²ψ(v e^(−kh) + aψ/2).
Each transition here has both exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from vrcli.schemes.base import STEP
from vrcli.schemes.decay import decayed_time
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr

# Andersen's ratio of the variance to the squared mean at which the exponential law takes over.
_SWITCH = sp.Rational(3, 2)
# A moment generating function is taken at most this share of the way to its pole. Only a long step with a
# positive correlation gets there. The step is still a martingale, and the limit h → 0 is unchanged.
_SHORT_OF_THE_POLE = sp.Rational(9, 10)


class Draw(NamedTuple):
    """This is a next value v′, and the logarithm of exp(c·v′/s) over its mean as a function of c."""

    value: Expr
    log_martingale: Callable[[Expr], Expr]


def log_martingale(linear: Expr, quadratic: Expr, y: Expr) -> Expr:
    """Returns q − log E exp(q) for q = linear·y + quadratic·y² and a standard Gaussian y."""
    polynomial, room = _tilted(linear, quadratic, y)
    return polynomial + fn.log(room) / 2


def _tilted(linear: Expr, quadratic: Expr, y: Expr) -> tuple[Expr, Expr]:
    """Returns linear·y + quadratic·y² − linear²/2r, and r = 1 − 2·quadratic."""
    quadratic = fn.minimum(quadratic, _SHORT_OF_THE_POLE / 2)
    room = 1 - 2 * quadratic
    return (linear + quadratic * y) * y - linear**2 / (2 * room), room


def quadratic_exponential(mean: Expr, variance: Expr, y: Expr, scale: Expr = ONE) -> Draw:
    """Returns a variable with this mean and scale² times this variance that increases with the Gaussian y.

    It is (α + βy)² far from zero, and near zero an atom there with an exponential tail (Andersen, 2008).
    The positive `scale` is kept apart so that nothing is divided by a small one.
    """
    spread = scale**2 * variance
    is_off_scale = fn.less(spread, _SWITCH * mean**2)
    alpha_squared = fn.sqrt(fn.maximum(mean**2 - spread / 2, TINY**2))
    alpha, beta = fn.sqrt(alpha_squared), fn.sqrt(variance / 2 / (mean + alpha_squared))
    tail_mean = (mean**2 + spread + TINY**2) / (2 * mean + TINY)
    survival = mean / tail_mean
    exponential = fn.log(fn.maximum(survival / fn.normcdf(-y), ONE))

    def martingale(c: Expr) -> Expr:
        polynomial, room = _tilted(2 * c * alpha * beta, c * scale * beta**2, y)
        tilt = fn.minimum(c / (scale + TINY) * tail_mean, _SHORT_OF_THE_POLE)
        reciprocal_mean = (1 - tilt) / (1 - tilt + tilt * survival)
        exponent = fn.where(is_off_scale, polynomial, tilt * exponential)
        return exponent + fn.log(fn.where(is_off_scale, room, reciprocal_mean**2)) / 2

    return Draw(fn.where(is_off_scale, (alpha + scale * beta * y) ** 2, tail_mean * exponential), martingale)


@dataclass(frozen=True)
class SquareRootProcess:
    """The process has an inflow a, a rate of reversion k and a volatility s, all constant over the step."""

    inflow: Expr
    rate: Expr
    volatility: Expr

    def quadratic_exponential(self, v: Expr, y: Expr) -> Draw:
        """Returns Andersen's step, which needs a ≥ 0."""
        psi, kept = decayed_time(self.rate, STEP), v * fn.exp(-self.rate * STEP)
        sign = fn.where(fn.less(self.volatility, ZERO), -ONE, ONE)
        mean, variance = kept + self.inflow * psi, psi * kept + self.inflow * psi**2 / 2
        draw = quadratic_exponential(mean, variance, sign * y, scale=sign * self.volatility)
        return Draw(draw.value, lambda c: draw.log_martingale(sign * c))

    def drawn_exactly(self, v: Expr, value: Expr) -> Draw:
        """Returns a next value that has the noncentral χ² law, with that law's moment generating function."""
        psi, kept = decayed_time(self.rate, STEP), v * fn.exp(-self.rate * STEP)
        scale = self.volatility**2 * psi / 2

        def martingale(c: Expr) -> Expr:
            tilt = fn.minimum(c * self.volatility * psi / 2, _SHORT_OF_THE_POLE)
            exponent = tilt * (value - kept / (1 - tilt)) + self.inflow * psi * fn.log(1 - tilt)
            return exponent / (scale + TINY)

        return Draw(value, martingale)

    def squared_gaussian(self, v: Expr, y: Expr) -> Draw:
        """Returns g + (√(v e^(−kh) + g) + s√ψ y/2)² with g = (4a − s²)ψ/8, which needs s² ≤ 4a.

        This is the splitting of Ninomiya and Victoir (2008) with its constants set to make both moments
        exact. It has weak order 2 and never falls below g, so 1/v′ has a mean.
        """
        psi = decayed_time(self.rate, STEP)
        lowest = fn.maximum(4 * self.inflow - self.volatility**2, ZERO) * psi / 8
        root, width = fn.sqrt(v * fn.exp(-self.rate * STEP) + lowest), fn.sqrt(psi) / 2
        return Draw(
            lowest + (root + self.volatility * width * y) ** 2,
            lambda c: log_martingale(2 * c * width * root, c * self.volatility * width**2, y),
        )
