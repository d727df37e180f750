"""This is the exact transition of dx = x^p dW for 0 < p < 1, which is absorbed at zero.

Let n = 2 − 2p and c = n²τ/4 for a time τ, and let G be a gamma variable of shape 1/n. The next value is 0 if
xⁿ ≤ 2cG. Otherwise its n-th power is c times a χ² variable with two degrees of freedom and noncentrality
xⁿ/c − 2G (Makarov and Glew, 2010). With p = ½ it is Feller's branching diffusion.

A constant inflow a adds an independent gamma variable of shape 2a and scale τ/2 to Feller's diffusion. That
gives the noncentral χ² law of a square-root process, for any number of degrees of freedom.
"""

from dataclasses import dataclass

import sympy as sp

from vrcli.schemes.gamma import GammaQuantile
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import HALF, TINY, ZERO, Expr, Symbol, internals
from vrcli.symbolic.powers import raised

# An exponent is kept this far below 1, where the transition tends to the lognormal one.
_NEARLY_ONE = fn.number(1e-7)


def chi_squared_power(exponent: Expr) -> Expr:
    """Returns n = 2 − 2p."""
    return fn.maximum(2 - 2 * exponent, _NEARLY_ONE)


@dataclass(frozen=True)
class Absorption:
    """This is the transition for one state, with the Gaussians and the quantiles that it needs besides y."""

    exponent: Expr
    gaussians: tuple[Symbol, ...]
    quantiles: tuple[GammaQuantile, ...]

    @classmethod
    def of(cls, exponent: Expr, name: str) -> "Absorption":
        """Returns the transition for an exponent. At p = ½, G is half a χ² variable and needs no quantile."""
        if exponent == HALF:
            return cls(exponent, internals(f"{name}_z", 3), ())
        quantile = GammaQuantile.of(1 / chi_squared_power(exponent), name)
        return cls(exponent, internals(f"{name}_z", 2), (quantile,))

    def after(self, x: Expr, time: Expr, y: Expr) -> Expr:
        """Returns the value after this time, which moves with the Gaussian y."""
        n, (across, *others) = chi_squared_power(self.exponent), self.gaussians
        scale = n**2 * time / 4
        gamma = self.quantiles[0](others[0]) if self.quantiles else sp.Add(*(z**2 for z in others)) / 2
        left = raised(x, n) - 2 * scale * gamma
        alive = (fn.sqrt(fn.maximum(left, ZERO)) + fn.sqrt(scale) * y) ** 2 + scale * across**2
        return fn.where(fn.less(ZERO, left), raised(alive, 1 / n), ZERO)


@dataclass(frozen=True)
class Immigration:
    """This is the gamma variable that an inflow adds, with its shape at each end of a state's domain.

    The shape α may be small or 0, where no polynomial follows the quantile. So the variable is one of shape
    α + 1, times U^(1/α) for a uniform U (Stuart, 1962).
    """

    shapes: tuple[Expr, ...]
    gaussians: tuple[Symbol, ...]
    quantiles: tuple[GammaQuantile, ...]

    @classmethod
    def of(cls, shapes: tuple[Expr, ...], name: str) -> "Immigration":
        if all(shape == 0 for shape in shapes):
            return cls(shapes, (), ())
        quantiles = (GammaQuantile.of(shape + 1, f"{name}_end{k}") for k, shape in enumerate(shapes))
        return cls(shapes, internals(f"{name}_inflow", 2), tuple(quantiles))

    def at(self, end: int) -> Expr:
        """Returns the variable of unit scale at one end."""
        if self.shapes[end] == 0:
            return ZERO
        rank, size = self.gaussians
        thinning = fn.exp(fn.log(fn.maximum(fn.normcdf(rank), TINY)) / (self.shapes[end] + TINY))
        return fn.less(ZERO, self.shapes[end]) * thinning * self.quantiles[end](size)
