"""The set on which a switch function of the Gaussian s is positive is found here, as a half-line.

A switch function is the difference of the two sides of a comparison, a maximum or a minimum. One that is
linear in s, or has two exponential terms, has a root in closed form. A longer sum of exponentials must be
proved monotone, and its root is found by Newton's method.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from vrcli.problem import Problem
from vrcli.smoothing.exponentials import Form, NotSmoothable, added, as_affine, split_positive
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, variables
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol
from vrcli.symbolic.logic import chosen

# The logarithm of a rising sum of exponentials is convex and nearly linear, so that Newton's method converges
# from any start, and reaches rounding error in about five steps at the widest spread of rates allowed.
_NEWTON_STEPS = 6
# A root is sought within this many standard deviations, beyond which lies a probability of 2e-33.
_FURTHEST_ROOT = 12
# Each root by Newton's method adds about 700 operations to a kernel, and so to the time of compilation.
_MOST_NEWTON_ROOTS = 12
# The series of exp((b − centre)·s) is cut where the mean of its remainder is below this.
_SERIES_ERROR = 1e-13
# This decides a tie, where a switch is exactly zero and does not move with s. It is far above TINY.
_TIE = fn.number(1e-50)


class HalfLine(NamedTuple):
    """This is the set of s on which value + slope·s is positive, or with `or_zero` at least zero."""

    value: Expr
    slope: Expr
    or_zero: bool = False

    @property
    def complement(self) -> "HalfLine":
        return HalfLine(-self.value, -self.slope, not self.or_zero)

    def distance(self, point: Expr, unit: Expr = ONE) -> Expr:
        """Returns how many units the point lies inside the set, which is negative outside."""
        height = self.value + self.slope * point
        return chosen(height, height, _TIE if self.or_zero else -_TIE) / fn.maximum(
            fn.absolute(self.slope) * unit, TINY
        )


@dataclass(frozen=True)
class Series:
    """Exponentials whose `rates` lie in [0, 2·centre] are summed as exp(centre·s) times one polynomial.

    The degree is even, so that the polynomial of positive terms is positive. The rates are known to lie
    there, and the degree to suffice, while the `margins` are at least zero.
    """

    rates: Collection[Expr]
    centre: Expr
    degree: int
    margins: tuple[Expr, ...]

    @staticmethod
    def degree_for(centre: float) -> int:
        """Returns the least even degree K ≥ 4 at which centre^K/(K/2)! is negligible.

        That is the mean of the term (centre·s)^K/K!, since s has variance 2 over all paths.
        """
        half = 2
        while centre > Series.largest_centre(2 * half):
            half += 1
        return 2 * half

    @staticmethod
    def largest_centre(degree: int) -> float:
        return math.pow(_SERIES_ERROR * math.factorial(degree // 2), 1 / degree)

    def summed(self, form: Form) -> Form:
        """Returns the form with all its terms of those rates made into one."""
        terms = [
            {self.centre: tuple(self._coefficient(p[0], rate, j) for j in range(self.degree + 1))}
            if rate in self.rates and len(p) == 1
            else {rate: p}
            for rate, p in form.items()
        ]
        return added(*terms)

    def _coefficient(self, value: Expr, rate: Expr, power: int) -> Expr:
        return value * (rate - self.centre) ** power / math.factorial(power)


@dataclass
class Roots:
    """This solves switches in s, which is Gaussian with this mean and variance.

    `positive` symbols are so on every path. `margins` collects expressions of the parameters that were taken
    to be at least zero. `sums` are the polynomials of the states that are carried as a series.
    """

    problem: Problem
    mean: Expr
    variance: Expr
    positive: frozenset[Symbol]
    series: Series | None = None
    sums: list[tuple[Symbol, ...]] = field(default_factory=list)
    margins: list[Expr] = field(default_factory=list)
    _newton_roots: int = 0

    def where_positive(self, switch: Form, *, or_zero: bool = False) -> HalfLine:
        """Returns the half-line of s on which the switch function is positive."""
        if switch.keys() <= {ZERO}:
            side = HalfLine(*as_affine(switch))
        elif len(switch) <= 2 and all(len(p) == 1 for p in switch.values()):
            side = self._of_two_terms(switch)
        else:
            side = self._of_monotone_sum(switch)
        return side._replace(or_zero=or_zero)

    def common_sign(self, form: Form) -> Expr:
        """Returns the sign that all the terms have, if each is a multiple of one that rises with s."""
        if self.series is None:
            raise NotSmoothable("a sum of exponentials needs constant volatilities with σ√T of at most 2")
        factors = []
        for rate, p in form.items():
            if rate in self.series.rates and len(p) == 1:
                factors += [split_positive(term, self.positive)[0] for term in sp.Add.make_args(p[0])]
            elif rate == self.series.centre:
                factors += self._multiples_of_sums(p)
            else:
                raise NotSmoothable("a switch is a sum of exponentials whose rates may differ in sign")
        if variables(sp.Tuple(*factors)) <= set(self.problem.model.parameters):
            for sign in (ONE, -ONE):
                if all(evaluate(sign * factor, self.problem.start) >= 0 for factor in factors):
                    self.margins += [*self.series.margins, *(sign * factor for factor in factors)]
                    return sign
        raise NotSmoothable("a switch is a sum of exponentials that is not proved monotone")

    def _multiples_of_sums(self, p: tuple[Expr, ...]) -> list[Expr]:
        factors = [p[0].coeff(each[0]) for each in self.sums]
        multiples = ({ZERO: tuple(c * x for x in each)} for c, each in zip(factors, self.sums, strict=True))
        if added(*multiples) != {ZERO: p}:
            raise NotSmoothable("a switch is not linear in the sums over the path")
        return factors

    def _of_two_terms(self, switch: Form) -> HalfLine:
        """Terms of opposite signs are compared by their logarithms. Otherwise the sign never changes."""
        (rate, (first,)), *others = sorted(switch.items(), key=lambda term: term[0] == 0)
        factor, logarithm = split_positive(first, self.positive)
        if not others:
            return HalfLine(factor, ZERO)
        ((other_rate, (second,)),) = others
        other, other_logarithm = split_positive(second, self.positive)
        gap = logarithm - other_logarithm + _log_size(factor) - _log_size(other)
        crosses, sign = fn.less(factor * other, ZERO), fn.sign(factor)
        return HalfLine(
            chosen(crosses, sign * gap, factor + other), chosen(crosses, sign * (rate - other_rate), ZERO)
        )

    def _of_monotone_sum(self, switch: Form) -> HalfLine:
        constant, *powers = switch.get(ZERO, (ZERO,))
        if powers:
            raise NotSmoothable("a switch mixes powers and exponentials of the Gaussian noise")
        moving = {rate: p for rate, p in switch.items() if rate != 0}
        sign = self.common_sign(moving)
        self._newton_roots += 1
        if self._newton_roots > _MOST_NEWTON_ROOTS:
            raise NotSmoothable(f"more than {_MOST_NEWTON_ROOTS} switches need Newton's method")
        assert self.series
        ((centre, p),) = self.series.summed(moving).items()
        level, reach = fn.log(fn.maximum(-sign * constant, TINY)), _FURTHEST_ROOT * fn.sqrt(self.variance)
        root = self.mean
        for _ in range(_NEWTON_STEPS):
            total = fn.maximum(sign * sp.Add(*(c * root**j for j, c in enumerate(p))), TINY)
            rise = sign * sp.Add(*(j * c * root ** (j - 1) for j, c in enumerate(p) if j))
            step = (centre * root + fn.log(total) - level) / fn.maximum(centre + rise / total, TINY)
            root = fn.minimum(fn.maximum(root - step, self.mean - reach), self.mean + reach)
        return HalfLine(-sign * root, sign)


def _log_size(expr: Expr) -> Expr:
    return fn.log(fn.maximum(fn.absolute(expr), TINY))
