"""Expressions are evaluated here on NumPy arrays, for analyses too small to be worth a compiled kernel.

A value is NaN where there is none. Callers silence NumPy's floating-point warnings.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.tables import TableSymbol

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = Any  # An array, or one number that stands for all its entries.

# The kernels count a switch as reached within this share of the size of its terms, and so must we.
ROUNDING = 1e-12

SWITCHES = (fn.less, fn.at_most, fn.equal, fn.sign, fn.floor)

FUNCTIONS: dict[type, Callable[..., Values]] = {
    fn.sqrt: np.sqrt,
    fn.exp: np.exp,
    fn.log: np.log,
    fn.sin: np.sin,
    fn.cos: np.cos,
    fn.tan: np.tan,
    fn.sinh: np.sinh,
    fn.cosh: np.cosh,
    fn.tanh: np.tanh,
    fn.sech: lambda x: 1 / np.cosh(x),
    fn.atan: np.arctan,
    fn.asinh: np.arcsinh,
    fn.erf: np.vectorize(fn.erf.compute, otypes=[float]),
    fn.normcdf: np.vectorize(fn.normcdf.compute, otypes=[float]),
    fn.normal_quantile: np.vectorize(fn.normal_quantile.compute, otypes=[float]),
    fn.power: np.power,
    sp.Pow: np.power,
    sp.Add: lambda *terms: functools.reduce(operator.add, terms),
    sp.Mul: lambda *factors: functools.reduce(operator.mul, factors),
    fn.sign: np.sign,
    fn.floor: np.floor,
    fn.less: lambda a, b: np.heaviside(b - a, 0.0),
    fn.at_most: lambda a, b: np.heaviside(b - a, 1.0),
    fn.equal: lambda a, b: 1 - abs(np.sign(b - a)),
    fn.absolute: np.abs,
    fn.maximum: np.maximum,
    fn.minimum: np.minimum,
    fn.where: lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c != 0, a, b)),
    **{part: part.compute for part in fn.TABLE_PARTS},
    fn.unless_rounding: lambda x, rounding: np.where(abs(x) < rounding, 0.0, x),
    fn.unless_finite: lambda x: x - x,
    fn.finite_or_zero: lambda x: np.where(np.isfinite(x), x, 0.0),
}


class Point:
    """A point gives values to the symbols, and computes each subexpression once when it is asked for.

    Symbols without a value, and functions of a whole path, are NaN.
    """

    def __init__(self, symbols: Mapping[Expr, Values]) -> None:
        self.symbols = symbols
        self.known: dict[Expr, Values] = {}

    def __call__(self, expr: Expr) -> Values:
        if expr not in self.known:
            self.known[expr] = self._compute(expr)
        return self.known[expr]

    def rounding(self, switch: Expr) -> Values:
        """Returns the distance from its edge within which a switch counts as being on it."""
        size = sum(abs(self(term)) for arg in switch.args for term in sp.Add.make_args(arg))
        return np.where(np.isfinite(size), ROUNDING * size, 0.0)

    def _compute(self, expr: Expr) -> Values:
        if isinstance(expr, TableSymbol):
            return self.symbols[expr]
        if expr.is_Symbol:
            return np.asarray(self.symbols.get(expr, np.nan), float)
        if expr.is_Number:
            return np.float64(expr.p / expr.q if expr.is_Rational else expr)
        if type(expr) not in FUNCTIONS:
            return np.float64(np.nan)
        args = [self(arg) for arg in expr.args]
        if isinstance(expr, SWITCHES):
            edge = args[1] if len(args) == 2 else np.rint(args[0])
            args[0] = np.where(abs(args[0] - edge) < self.rounding(expr), edge, args[0])
        return FUNCTIONS[type(expr)](*args)
