"""Interval arithmetic bounds an expression over many intervals of one variable at once.

The bounds enclose the range up to rounding, which is not directed outwards. They cover the part of an
interval where the expression is defined, and are NaN if it is defined nowhere there. See Moore, Kearfott and
Cloud, Introduction to Interval Analysis (2009), chapters 5 and 6. Callers silence NumPy's warnings.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, variables
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.pointwise import FUNCTIONS, Point, Values


class Interval(NamedTuple):
    low: Values
    high: Values


def bounds(expr: Expr, x: Symbol, span: Interval, others: Mapping[Symbol, Values]) -> Interval:
    """Returns the natural interval extension over x in `span`. It overestimates by O(width)."""
    return _extension(x, span, Point(others))(expr)


def centred_bounds(expr: Expr, x: Symbol, span: Interval, centre: Point) -> Interval:
    """Returns the natural extension cut down by the mean value form, f(m) ± max|f′|·width/2.

    It overestimates by O(width²). The expression must be continuous, and `centre` has x at the midpoints m.
    """
    extend = _extension(x, span, centre)
    natural, slope = extend(expr), extend(derivative(expr, x))
    reach = np.maximum(abs(slope.low), abs(slope.high)) * (span.high - span.low) / 2
    # A pole, as of tan, breaks the mean value theorem.
    reach = np.where(np.isfinite(natural.high - natural.low), reach, np.nan)
    return Interval(np.fmax(natural.low, centre(expr) - reach), np.fmin(natural.high, centre(expr) + reach))


def _extension(x: Symbol, span: Interval, point: Point) -> Callable[[Expr], Interval]:
    known = {x: span}

    def extend(expr: Expr) -> Interval:
        if expr not in known:
            if x not in variables(expr):
                known[expr] = Interval(point(expr), point(expr))
            elif expr.is_Pow and expr.exp.is_Integer:
                known[expr] = _integer_power(extend(expr.base), int(expr.exp))
            elif type(expr) in RULES:
                known[expr] = RULES[type(expr)](*map(extend, expr.args))
            else:
                known[expr] = Interval(np.float64(np.nan), np.float64(np.nan))
        return known[expr]

    return extend


def _hull(*values: Values) -> Interval:
    """Returns the least interval that holds the values. NaN is left out, since 0·∞ adds nothing."""
    return Interval(functools.reduce(np.fmin, values), functools.reduce(np.fmax, values))


def _select(condition: Values, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))


def _sum(*terms: Interval) -> Interval:
    return Interval(sum(term.low for term in terms), sum(term.high for term in terms))


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _magnitude(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def _nonnegative_part(x: Interval) -> Interval:
    return Interval(np.where(x.high >= 0, np.maximum(x.low, 0.0), np.nan), x.high)


def _reciprocal(x: Interval) -> Interval:
    low = np.where((x.low < 0) & (x.high >= 0), -np.inf, 1 / np.where(x.high == 0, 0.0, x.high))
    return Interval(low, np.where((x.low <= 0) & (x.high > 0), np.inf, 1 / x.low))


def _integer_power(x: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return _reciprocal(_integer_power(x, -exponent))
    base = x if exponent % 2 else _magnitude(x)
    return Interval(base.low**exponent, base.high**exponent)


def _power(x: Interval, y: Interval) -> Interval:
    """Bounds x^y, which is monotone in each argument for x ≥ 0, and for x < 0 needs a whole exponent."""
    whole = (y.low == y.high) & (y.low == np.rint(y.low))
    base = _select(whole, x, _nonnegative_part(x))
    corners = [np.power(a, b) for a in base for b in y]
    at_zero = np.where(whole & (x.low < 0) & (x.high >= 0), np.power(0.0, y.low), np.nan)
    below_zero = np.where(np.isnan(at_zero), np.nan, np.power(-0.0, y.low))
    return _hull(*corners, at_zero, below_zero)


def _holds(x: Interval, phase: float, period: float) -> Values:
    """Returns whether the interval holds phase + k·period for some whole k."""
    return np.floor((x.high - phase) / period) >= np.ceil((x.low - phase) / period)


def _wave(function: Callable[[Values], Values], crest: float) -> Callable[[Interval], Interval]:
    def rule(x: Interval) -> Interval:
        ends = _hull(function(x.low), function(x.high))
        low = np.where(_holds(x, crest + np.pi, 2 * np.pi), -1.0, ends.low)
        return Interval(low, np.where(_holds(x, crest, 2 * np.pi), 1.0, ends.high))

    return rule


def _tan(x: Interval) -> Interval:
    ends = Interval(np.tan(x.low), np.tan(x.high))
    return _select(_holds(x, np.pi / 2, np.pi) | (ends.low > ends.high), Interval(-np.inf, np.inf), ends)


def _increasing(kind: type) -> Callable[..., Interval]:
    function = FUNCTIONS[kind]
    return lambda *args: Interval(function(*(x.low for x in args)), function(*(x.high for x in args)))


def _comparison(kind: type) -> Callable[[Interval, Interval], Interval]:
    return lambda a, b: Interval(FUNCTIONS[kind](a.high, b.low), FUNCTIONS[kind](a.low, b.high))


def _equal(a: Interval, b: Interval) -> Interval:
    always, ever = (a.low == b.high) & (a.high == b.low), (a.low <= b.high) & (b.low <= a.high)
    return Interval(np.where(always, 1.0, 0.0), np.where(ever, 1.0, 0.0))


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    size = _magnitude(condition)
    return _select(size.low > 0, a, _select(size.high == 0, b, _hull(*a, *b)))


def _fetched(table: Interval, position: Interval) -> Interval:
    """Bounds a table's coefficient only where the interval lies in one cell."""
    value = fn.table_entry.compute(table.low, position.low)
    return _select(position.low == position.high, Interval(value, value), Interval(-np.inf, np.inf))


_INCREASING = (fn.exp, fn.sinh, fn.tanh, fn.atan, fn.asinh, fn.erf, fn.normcdf, fn.sign, fn.floor)

RULES: dict[type, Callable[..., Interval]] = {
    **{kind: _increasing(kind) for kind in (*_INCREASING, fn.maximum, fn.minimum)},
    sp.Add: _sum,
    sp.Mul: lambda *factors: functools.reduce(_product, factors),
    sp.Pow: _power,
    fn.power: _power,
    fn.sqrt: lambda x: _increasing(fn.sqrt)(_nonnegative_part(x)),
    fn.log: lambda x: _increasing(fn.log)(_nonnegative_part(x)),
    fn.normal_quantile: _increasing(fn.normal_quantile),
    fn.sin: _wave(np.sin, crest=np.pi / 2),
    fn.cos: _wave(np.cos, crest=0.0),
    fn.tan: _tan,
    fn.absolute: _magnitude,
    fn.cosh: lambda x: _increasing(fn.cosh)(_magnitude(x)),
    fn.sech: lambda x: _reciprocal(_increasing(fn.cosh)(_magnitude(x))),
    fn.less: _comparison(fn.less),
    fn.at_most: _comparison(fn.at_most),
    fn.equal: _equal,
    fn.where: _where,
    **{kind: _increasing(kind) for kind in (*fn.CELLS, fn.in_cell, fn.table_value)},
    fn.table_entry: _fetched,
    fn.table_edge: _fetched,
    fn.unless_rounding: lambda x, rounding: _select(_magnitude(x).low >= rounding.high, x, _hull(*x, 0.0)),
    fn.unless_finite: lambda x: _hull(x.low - x.low, x.high - x.high),
    fn.finite_or_zero: lambda x: _select(np.isfinite(x.high - x.low), x, _hull(*x, 0.0)),
}
