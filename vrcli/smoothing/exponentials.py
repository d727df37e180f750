"""An exponential polynomial Σ p_b(s)·exp(b·s) is the form in which a quantity may depend on a Gaussian s.

Such functions are closed under sums and products, and their Gaussian integrals over intervals are known.
"""

import itertools
from collections.abc import Collection, Mapping
from typing import TypeAlias

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import HALF, ONE, TINY, ZERO, Expr, Symbol
from vrcli.symbolic.logic import chosen

Form: TypeAlias = dict[Expr, tuple[Expr, ...]]
"""For each rate b, the coefficients of p_b by rising power of s."""

# A product with more coefficients than this would take longer to compile than smoothing is likely to save.
_MOST_COEFFICIENTS = 200


class NotSmoothable(ConfigError):
    """The structure that a kind of smoothing needs is missing, or could not be proved."""


def affine(value: Expr, slope: Expr) -> Form:
    """Returns the form of value + slope·s."""
    return {ZERO: (value, slope)}


def exponential(value: Expr, rate: Expr) -> Form:
    """Returns the form of value·exp(rate·s)."""
    return {rate: (value,)}


def as_affine(form: Form) -> tuple[Expr, Expr]:
    """Returns (a, b) of a + b·s."""
    coefficients = form.get(ZERO, ())
    if form.keys() - {ZERO} or len(coefficients) > 2:
        raise NotSmoothable("a quantity is not linear in the Gaussian noise")
    value, slope, *_ = (*coefficients, ZERO, ZERO)
    return value, slope


def as_exponential(form: Form) -> tuple[Expr, Expr]:
    """Returns (a, b) of a·exp(b·s)."""
    if not is_exponential(form):
        raise NotSmoothable("a quantity is not an exponential of the Gaussian noise")
    ((rate, (value,)),) = form.items()
    return value, rate


def is_exponential(form: Form) -> bool:
    return len(form) == 1 and all(len(coefficients) == 1 for coefficients in form.values())


def added(*forms: Form) -> Form:
    by_rate: dict[Expr, list[tuple[Expr, ...]]] = {}
    for form in forms:
        for rate, coefficients in form.items():
            by_rate.setdefault(rate, []).append(coefficients)
    total = {}
    for rate, polynomials in by_rate.items():
        sums = [sp.Add(*column) for column in itertools.zip_longest(*polynomials, fillvalue=ZERO)]
        while sums and sums[-1] == 0:
            sums.pop()
        if sums:
            total[rate] = tuple(sums)
    return total


def multiplied(first: Form, second: Form) -> Form:
    if sum(map(len, first.values())) * sum(map(len, second.values())) > _MOST_COEFFICIENTS:
        raise NotSmoothable("the payoff has too many terms once it is multiplied out")
    return added(
        *(
            {rate + other_rate: (*(ZERO,) * degree, *(factor * c for c in other))}
            for rate, coefficients in first.items()
            for degree, factor in enumerate(coefficients)
            for other_rate, other in second.items()
        )
    )


def split_positive(expr: Expr, positive: Collection[Symbol]) -> tuple[Expr, Expr]:
    """Returns (c, l) with expr = c·exp(l), where l takes every factor that is known to be positive."""
    rest, logarithms = [], []
    for factor in sp.Mul.make_args(expr):
        base, exponent = factor.args if isinstance(factor, fn.power) else factor.as_base_exp()
        if isinstance(base, fn.exp):
            logarithms.append(exponent * base.args[0])
        elif base in positive:
            logarithms.append(exponent * fn.log(fn.maximum(base, TINY)))
        elif isinstance(factor, fn.power) and (inner := split_positive(base, positive))[0] == 1:
            logarithms.append(exponent * inner[1])
        else:
            rest.append(factor)
    return sp.Mul(*rest), sp.Add(*logarithms)


class Expansion:
    """This writes expressions as exponential polynomials, given the forms of the symbols that move with s."""

    def __init__(self, forms: Mapping[Symbol, Form]) -> None:
        self._moving = frozenset(forms)
        self._known = dict(forms)

    def __call__(self, expr: Expr) -> Form:
        if not depends(expr, self._moving):
            return {ZERO: (expr,)}
        if expr not in self._known:
            self._known[expr] = self._expanded(expr)
        return self._known[expr]

    def _expanded(self, expr: Expr) -> Form:
        first, *others = expr.args
        if expr.is_Add:
            return added(*map(self, expr.args))
        if expr.is_Mul:
            return self._product(expr.args)
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0 and not is_exponential(self(first)):
            return self._product([first] * int(expr.exp))
        if isinstance(expr, fn.exp):
            value, slope = as_affine(self(first))
            return exponential(fn.exp(value), slope)
        if isinstance(expr, fn.where) and not depends(first, self._moving):
            return _selected(first, *map(self, others))
        if isinstance(expr, fn.log):
            value, rate = as_exponential(self(first))
            return affine(fn.log(value), rate)
        if expr.is_Pow or isinstance(expr, fn.power | fn.sqrt | fn.absolute):
            value, rate = as_exponential(self(first))
            exponent = others[0] if others else HALF if isinstance(expr, fn.sqrt) else ONE
            if not depends(exponent, self._moving):
                return exponential(expr.func(value, *others), exponent * rate)
        raise NotSmoothable(f"the Gaussian noise passes through {type(expr).__name__}")

    def _product(self, factors: Collection[Expr]) -> Form:
        product: Form = {ZERO: (ONE,)}
        for factor in factors:
            product = multiplied(product, self(factor))
        return product


def _selected(condition: Expr, first: Form, second: Form) -> Form:
    if is_exponential(first) and is_exponential(second):
        (value, rate), (other, other_rate) = as_exponential(first), as_exponential(second)
        return exponential(chosen(condition, value, other), chosen(condition, rate, other_rate))
    return {
        rate: tuple(
            chosen(condition, a, b)
            for a, b in itertools.zip_longest(first.get(rate, ()), second.get(rate, ()), fillvalue=ZERO)
        )
        for rate in first | second
    }


def grown(coefficient: Expr, growth: Expr) -> Expr:
    """Returns coefficient·exp(growth) under one exponential, as the two may underflow and overflow apart."""
    others = []
    for factor in sp.Mul.make_args(coefficient):
        base, exponent = factor.as_base_exp()
        if isinstance(base, fn.exp):
            growth += exponent * base.args[0]
        else:
            others.append(factor)
    return sp.Mul(*others, fn.exp(growth))
