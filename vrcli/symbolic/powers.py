"""Many coefficients are sums of powers of a state. This module finds the exponents and their factors."""

import functools

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import HALF, ONE, ZERO, Expr, Symbol

Powers = dict[Expr, Expr]
"""The factor c of each exponent p in Σ c·x^p. Both are free of x, and an exponent may hold parameters."""

# A sum is multiplied out up to this power, which covers the polynomial drifts in use at little cost.
_HIGHEST_POWER_OF_A_SUM = 4


def powers(expr: Expr, x: Symbol) -> Powers | None:
    """Returns the expression as Σ c·x^p for x > 0, or None if it is no such sum."""
    if not depends(expr, [x]):
        return {} if expr == 0 else {ZERO: expr}
    if expr in (x, fn.absolute(x), fn.maximum(x, ZERO), fn.maximum(ZERO, x)):
        return {ONE: ONE}
    if isinstance(expr, fn.sqrt):
        return _raised(powers(expr.args[0], x), HALF)
    if expr.is_Pow or isinstance(expr, fn.power):
        return None if depends(expr.args[1], [x]) else _raised(powers(expr.args[0], x), expr.args[1])
    if not (expr.is_Add or expr.is_Mul):
        return None
    total: Powers = {} if expr.is_Add else {ZERO: ONE}
    for arg in expr.args:
        if (part := powers(arg, x)) is None:
            return None
        total = _collected([*total.items(), *part.items()]) if expr.is_Add else _product(total, part)
    return total


def monomial(expr: Expr, x: Symbol) -> tuple[Expr, Expr] | None:
    """Returns p and c if the expression is c·x^p for x > 0."""
    found = powers(expr, x)
    return next(iter(found.items())) if found and len(found) == 1 else None


def lowest_power(expr: Expr, x: Symbol) -> Expr:
    """Returns the p for which the expression is of the order of x^p as x falls to 0.

    Any function but a power counts as x⁰ there, as a logarithm nearly is.
    """
    if not depends(expr, [x]):
        return ZERO
    if terms := powers(expr, x):
        return functools.reduce(fn.minimum, terms)
    if isinstance(expr, fn.sqrt):
        return lowest_power(expr.args[0], x) / 2
    if (expr.is_Pow or isinstance(expr, fn.power)) and not depends(expr.args[1], [x]):
        return lowest_power(expr.args[0], x) * expr.args[1]
    if isinstance(expr, fn.absolute) or (isinstance(expr, fn.maximum) and ZERO in expr.args):
        return lowest_power(sp.Add(*expr.args), x)
    orders = [lowest_power(arg, x) for arg in expr.args]
    if expr.is_Add:
        return functools.reduce(fn.minimum, orders)
    return sp.Add(*orders) if expr.is_Mul else ZERO


def raised(base: Expr, exponent: Expr) -> Expr:
    """Returns base^exponent, by products and a square root where the exponent allows it."""
    if exponent.is_Integer:
        return base**exponent
    if (2 * exponent).is_Integer:
        return fn.sqrt(base) ** (2 * exponent)
    return fn.power(base, exponent)


def squared(expr: Expr) -> Expr:
    """Returns the square of the expression, in which the square of a root is what stood under it."""
    factors = (
        factor.as_base_exp() for factor in sp.Mul.make_args(sp.factor_terms(expr) if expr.is_Add else expr)
    )
    return sp.Mul(*(b.args[0] ** n if isinstance(b, fn.sqrt) else b ** (2 * n) for b, n in factors))


def _collected(terms: list[tuple[Expr, Expr]]) -> Powers:
    total: Powers = {}
    for exponent, factor in terms:
        total[exponent] = total.get(exponent, ZERO) + factor
    return {exponent: factor for exponent, factor in total.items() if factor != 0}


def _product(first: Powers, second: Powers) -> Powers:
    return _collected([(p + q, a * b) for p, a in first.items() for q, b in second.items()])


def _raised(base: Powers | None, exponent: Expr) -> Powers | None:
    if not base:
        return None
    if len(base) == 1:
        ((p, factor),) = base.items()
        if factor.is_negative and not exponent.is_Integer:
            return None
        return {sp.expand(p * exponent): factor if factor == 1 else raised(factor, exponent)}
    if not (exponent.is_Integer and 0 < exponent <= _HIGHEST_POWER_OF_A_SUM):
        return None
    total = base
    for _ in range(int(exponent) - 1):
        total = _product(total, base)
    return total
