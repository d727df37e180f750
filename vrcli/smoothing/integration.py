"""A piecewise exponential polynomial is integrated in closed form against the Gaussian law of s.

Each kink or jump splits the line at its root. On a piece, E[s^j·exp(b·s)] is exp(bμ + b²τ²/2) times a
truncated moment of the law N(μ + bτ², τ²), and those moments follow from a recurrence.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import sympy as sp

from vrcli.smoothing.exponentials import Expansion, Form, NotSmoothable, grown
from vrcli.smoothing.paths import decided
from vrcli.smoothing.regions import with_plain_comparisons
from vrcli.smoothing.roots import HalfLine, Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol
from vrcli.symbolic.logic import chosen

# One term of a payoff may be split this many times. The best of n assets would take 2^n.
_MOST_SPLITS = 24
# More exponentials than this are cheaper as one series than with a normal distribution function each.
_MOST_SEPARATE_TERMS = 4
# The Gaussian density is zero in floating point beyond this many standard deviations.
_FAR = sp.Integer(40)

_SWITCHES = (fn.less, fn.at_most, fn.maximum, fn.minimum, fn.absolute)

Piece = tuple[Expr, tuple[HalfLine, ...]]


class Integral:
    """This gives the mean over s of an expression, in which some symbols have `forms` in s.

    A symbol in `indicators` is 1 on its half-line and 0 elsewhere.
    """

    def __init__(
        self, roots: Roots, forms: Mapping[Symbol, Form], indicators: Mapping[Symbol, HalfLine] | None = None
    ) -> None:
        self.roots, self.expand, self.indicators = roots, Expansion(forms), indicators or {}
        self._moving = frozenset((*forms, *self.indicators))
        self._deviation = fn.sqrt(roots.variance)
        self._splits = 0

    def __call__(self, expr: Expr) -> Expr:
        if not depends(expr, self._moving):
            return expr
        if expr.is_Add:
            return sp.Add(*map(self, expr.args))
        if expr.is_Mul and sum(depends(factor, self._moving) for factor in expr.args) == 1:
            return sp.Mul(*map(self, expr.args))
        if isinstance(expr, fn.where) and not depends(expr.args[0], self._moving):
            return chosen(expr.args[0], *map(self, expr.args[1:]))
        self._splits = 0
        pieces = self._pieces(decided([with_plain_comparisons(expr)], {})[0], ())
        return sp.Add(*(self._over(piece, sides) for piece, sides in pieces))

    def _pieces(self, expr: Expr, sides: tuple[HalfLine, ...]) -> Iterator[Piece]:
        """Yields expressions without a switch, each with the half-lines on whose intersection it holds."""
        if expr == 0:
            return
        node = self._next_switch(expr)
        if node is None:
            yield expr, sides
        else:
            self._splits += 1
            if self._splits > _MOST_SPLITS:
                raise NotSmoothable("the payoff has too many kinks and jumps inside one another")
            side, inside, outside = self._split(node)
            yield from self._pieces(decided([expr], {node: inside})[0], (*sides, side))
            yield from self._pieces(decided([expr], {node: outside})[0], (*sides, side.complement))

    def _next_switch(self, expr: Expr) -> Expr | None:
        """Returns an innermost switch: a condition if there is one, as that often leaves a piece at zero."""
        switches = [node for node in nodes(expr) if self._is_switch(node)]
        innermost = (node for node in switches if not any(map(self._is_switch, nodes(*node.args))))
        return next(
            (node for node in innermost if not isinstance(node, fn.KINKS)), next(iter(switches), None)
        )

    def _is_switch(self, node: Expr) -> bool:
        return node in self.indicators or (isinstance(node, _SWITCHES) and depends(node, self._moving))

    def _split(self, node: Expr) -> tuple[HalfLine, Expr, Expr]:
        """Returns a half-line, and the node's value on it and off it."""
        if node in self.indicators:
            return self.indicators[node], ONE, ZERO
        if isinstance(node, fn.absolute):
            (inner,) = node.args
            return self.roots.where_positive(self.expand(inner)), inner, -inner
        first, second = node.args
        side = self.roots.where_positive(self.expand(second - first), or_zero=isinstance(node, fn.at_most))
        if isinstance(node, fn.maximum):
            return side, second, first
        if isinstance(node, fn.minimum):
            return side, first, second
        return side, ONE, ZERO

    def _over(self, expr: Expr, sides: Sequence[HalfLine]) -> Expr:
        """Returns E[expr; s in all the half-lines], for an expression without a switch."""
        form, roots, terms = self.expand(expr), self.roots, []
        if roots.series and sum(rate in roots.series.rates for rate in form) > _MOST_SEPARATE_TERMS:
            form = roots.series.summed(form)
            roots.margins += roots.series.margins
        for rate, coefficients in form.items():
            moments = self._moments(roots.mean + rate * roots.variance, sides, len(coefficients))
            growth = rate * roots.mean + rate**2 * roots.variance / 2
            terms += [grown(c, growth) * moment for c, moment in zip(coefficients, moments, strict=True)]
        return sp.Add(*terms)

    def _moments(self, mean: Expr, sides: Sequence[HalfLine], count: int) -> list[Expr]:
        """Returns I_j = E[s^j; s in the set] = mean·I_(j−1) + (j − 1)τ²·I_(j−2) + terms from the ends."""
        mass, ends = self._mass(mean, sides)
        moments = [mass]
        for j in range(1, count):
            from_ends = sp.Add(
                *(side * (mean + self._deviation * z) ** (j - 1) * _density(z) for z, side in ends)
            )
            earlier = (j - 1) * self.roots.variance * moments[j - 2] if j > 1 else ZERO
            moments.append(mean * moments[-1] + earlier + self._deviation * from_ends)
        return moments

    def _mass(self, mean: Expr, sides: Sequence[HalfLine]) -> tuple[Expr, list[tuple[Expr, Expr]]]:
        """Returns the set's probability, and its standardised ends, each with 1 if lower or −1 if upper."""
        if not sides:
            return ONE, []
        if len(sides) == 1:
            distance, direction = _near(sides[0].distance(mean, self._deviation)), fn.sign(sides[0].slope)
            return fn.normcdf(distance), [(-direction * distance, direction)]
        low, high = interval(sides, mean, self._deviation)
        # An interval in the upper tail is mirrored into the lower, where Φ keeps its relative accuracy.
        mirror = chosen(fn.less(ZERO, low + high), -ONE, ONE)
        return mirror * (fn.normcdf(mirror * high) - fn.normcdf(mirror * low)), [(low, ONE), (high, -ONE)]


def interval(sides: Sequence[HalfLine], mean: Expr, deviation: Expr) -> tuple[Expr, Expr]:
    """Returns the standardised ends of the half-lines' intersection, which are equal if it is empty."""
    distances = [side.distance(mean, deviation) for side in sides]
    falls = [fn.less(side.slope, ZERO) for side in sides]
    lows = (chosen(down, -_FAR, -z) for down, z in zip(falls, distances, strict=True))
    highs = (chosen(down, z, _FAR) for down, z in zip(falls, distances, strict=True))
    low = _near(reduce(fn.maximum, lows))
    return low, fn.maximum(_near(reduce(fn.minimum, highs)), low)


def _near(z: Expr) -> Expr:
    return fn.minimum(fn.maximum(z, -_FAR), _FAR)


def _density(z: Expr) -> Expr:
    return fn.number(1 / math.sqrt(2 * math.pi)) * fn.exp(-(z**2) / 2)
