"""A law is the distribution of one group of a step's random variables, with all that may be done to them.

Negating, coarsening or tilting a variable is sound for some laws and silently wrong for others. So each law
states what it allows, and the default is to refuse.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.kernels import Array, empty
from vrcli.kernels.elementwise import elementwise
from vrcli.kernels.streams import Stream, draw_cost
from vrcli.meter import charge
from vrcli.schemes import coarsening
from vrcli.schemes.coarsening import Coarsening
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

_Y = internal("y")


class Outcome(NamedTuple):
    value: float
    probability: float


class Law(str):
    """A law also equals the name of its distribution, which is how plugins and `Stream.draw` know it."""

    distribution: ClassVar[str]
    mean: ClassVar[Expr] = ZERO
    is_gaussian: ClassVar[bool] = False
    is_increment: ClassVar[bool] = False
    """Whether the variables stand for the Brownian increments over √h."""
    is_per_path: ClassVar[bool] = False
    """Whether the variables are drawn once for a path. Their tile then has one step on any grid."""
    root_steps: ClassVar[int | None] = None
    """The power of √h by which a variable enters a step, or None if the step is no polynomial in it."""
    outcomes: ClassVar[tuple[Outcome, ...]] = ()
    """The values of a discrete law, in increasing order."""
    takes_sobol_points: ClassVar[bool] = False
    """Whether the variables matter enough to be given Sobol coordinates after those of the increments."""

    def __new__(cls, *_: object) -> "Law":
        return super().__new__(cls, cls.distribution)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Law):
            return type(self) is type(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    @property
    def cost(self) -> float:
        """The counted operations that it takes to draw one variable."""
        return draw_cost(self.distribution)

    def draw(self, stream: Stream, steps: int, count: int, first_path: int, width: int) -> Array:
        """Returns a (step, variable, path) tile of independent variables."""
        return stream.draw(self.distribution, steps, count, first_path, width)

    def from_gaussian(self, tile: Array) -> Array:
        """Returns the variables that have the same quantiles as these standard Gaussian ones."""
        raise self._refusal("made from Gaussian variables")

    def antithetic(self, tile: Array) -> Array:
        """Returns the variables of the path −W. Leaving them as they are is sound for any law."""
        return tile

    def reversed_in_pairs(self, tile: Array) -> Array:
        """Returns the variables of the path that is reversed in time inside each pair of steps."""
        raise self._refusal("reversed in time")

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        """Returns the variables that the same path has on a coarser grid."""
        raise self._refusal("shared between time grids")

    def polynomials(self, y: Symbol, highest_degree: int) -> tuple[Expr, ...]:
        """Returns the orthonormal polynomials of degree 1 and up, as many as the law has."""
        if self.root_steps is None:
            raise self._refusal("expanded in polynomials")
        if self.outcomes:
            highest_degree = len(self.outcomes) - 1
        # The first two Hermite polynomials are orthonormal under the discrete laws as well.
        return tuple(
            sp.hermite_prob_poly(degree, y) * fn.number(1 / math.sqrt(math.factorial(degree)))
            for degree in range(1, highest_degree + 1)
        )

    def tilted(self, gaussian: Expr, mean: Expr) -> Expr:
        """Returns a variable of a tilted law that has this mean, made from a standard Gaussian one."""
        raise self._refusal("drawn by importance sampling")

    def likelihood_ratio(self, draws: Sequence[tuple[Expr, Expr]]) -> Expr:
        """Returns the density of this law over that of the tilted one, for (variable, mean) pairs."""
        raise self._refusal("drawn by importance sampling")

    def _refusal(self, treatment: str) -> ConfigError:
        cause = f"this problem's {self.distribution} noise cannot be {treatment}"
        return ConfigError(cause, "Use a Gaussian scheme, or the method smc.")


class GaussianIncrement(Law):
    """The Brownian increment over √h. Tilting shifts it: y = z + θ has the ratio exp(θ²/2 − θy)."""

    distribution = "gaussian"
    is_gaussian = True
    is_increment = True
    root_steps = 1

    def from_gaussian(self, tile: Array) -> Array:
        return tile

    def antithetic(self, tile: Array) -> Array:
        return _negated(tile)

    def reversed_in_pairs(self, tile: Array) -> Array:
        return _swapped_pairs(tile)

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.summed(tile, how)

    def tilted(self, gaussian: Expr, mean: Expr, deviation: Expr = ONE) -> Expr:
        return deviation * gaussian + mean

    def likelihood_ratio(self, draws: Sequence[tuple[Expr, Expr]], deviation: Expr = ONE) -> Expr:
        exponent = sp.Add(*(sp.expand(((y - mean) ** 2 / deviation**2 - y**2) / 2) for y, mean in draws))
        return deviation ** len(draws) * fn.exp(exponent)


class DiscreteIncrement(Law):
    """A symmetric stand-in for the increment with a few values. Tilting turns p(y) into p(y)(1 + θy)."""

    is_increment = True
    root_steps = 1

    def from_gaussian(self, tile: Array) -> Array:
        lowest = self.outcomes[0]
        edge = fn.number(-NormalDist().inv_cdf(lowest.probability))
        above = 1 - fn.less(_Y, edge)
        return elementwise(fn.number(-lowest.value) * (above - fn.less(_Y, -edge)), {_Y: tile})

    def antithetic(self, tile: Array) -> Array:
        return _negated(tile)

    def tilted(self, gaussian: Expr, mean: Expr) -> Expr:
        quantile, below = fn.normcdf(gaussian), ZERO
        variable = fn.number(self.outcomes[0].value)
        for outcome, following in zip(self.outcomes, self.outcomes[1:], strict=False):
            below += fn.number(outcome.probability) * (1 + mean * fn.number(outcome.value))
            variable = fn.where(fn.less(quantile, below), variable, fn.number(following.value))
        return variable

    def likelihood_ratio(self, draws: Sequence[tuple[Expr, Expr]]) -> Expr:
        return 1 / sp.Mul(*(1 + mean * y for y, mean in draws))


class SignIncrement(DiscreteIncrement):
    """The values ±1 match three moments of the Gaussian law, which suffices for weak order 1."""

    distribution = "sign"
    outcomes = (Outcome(-1.0, 1 / 2), Outcome(1.0, 1 / 2))


class ThreePointIncrement(DiscreteIncrement):
    """The values 0 and ±√3 match five moments of the Gaussian law, which suffices for weak order 2."""

    distribution = "three_point"
    outcomes = (Outcome(-math.sqrt(3), 1 / 6), Outcome(0.0, 2 / 3), Outcome(math.sqrt(3), 1 / 6))


class AreaSign(Law):
    """A coin that stands in for a Lévy area. Areas do not add up, so a coarse step takes its first."""

    distribution = "sign"
    root_steps = 2
    outcomes = SignIncrement.outcomes

    def reversed_in_pairs(self, tile: Array) -> Array:
        return _negated(tile)

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.first_of_each(tile, how)


class GaussianResidual(Law):
    """A Gaussian variable for the part of an exact transition that the increments leave undetermined."""

    distribution = "gaussian"
    is_gaussian = True
    root_steps = 2
    takes_sobol_points = True

    def reversed_in_pairs(self, tile: Array) -> Array:
        return _negated(tile)

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.summed(tile, how)


class BridgeExponential(Law):
    """An exponential variable that gives the extremum of the Brownian bridge inside a step."""

    distribution = "exponential"
    mean = ONE
    takes_sobol_points = True

    def reversed_in_pairs(self, tile: Array) -> Array:
        return _swapped_pairs(tile)

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.with_same_maximum(tile, how)


class PassageGaussian(Law):
    """A Gaussian variable that places a crossing in time inside its step."""

    distribution = "gaussian"
    takes_sobol_points = True

    def reversed_in_pairs(self, tile: Array) -> Array:
        return _swapped_pairs(tile)

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.summed(tile, how)


GAUSSIAN, SIGN, THREE_POINT = GaussianIncrement(), SignIncrement(), ThreePointIncrement()
AREA, RESIDUAL, BRIDGE = AreaSign(), GaussianResidual(), BridgeExponential()
PASSAGE = PassageGaussian()


def as_law(name: str) -> Law:
    """Returns the law itself, or the one that a plugin means by the name of a distribution."""
    if isinstance(name, Law):
        return name
    return {law.distribution: law for law in (GAUSSIAN, SIGN, THREE_POINT, BRIDGE)}[name]


def _negated(tile: Array) -> Array:
    return elementwise(-_Y, {_Y: tile})


def _swapped_pairs(tile: Array) -> Array:
    swapped = empty(*tile.shape)
    swapped[::2], swapped[1::2] = tile[1::2], tile[::2]
    charge(4 * tile.size)  # a strided copy takes about as long as four kernel operations
    return swapped
