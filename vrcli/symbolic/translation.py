"""A plugin writes its formulas with SymPy's own functions, which are translated into the language's."""

import functools

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import nodes
from vrcli.symbolic.functions import Expr

_SAME_NAME = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan", "asinh", "erf")
_FUNCTIONS = {
    **{getattr(sp, name): getattr(fn, name) for name in _SAME_NAME},
    sp.Abs: fn.absolute,
    sp.Max: lambda *args: functools.reduce(fn.maximum, args),
    sp.Min: lambda *args: functools.reduce(fn.minimum, args),
}


def from_sympy(formula: Expr) -> Expr:
    """Returns the formula in the nodes that kernels compile, or raises ConfigError if it has no such form."""
    formula = sp.sympify(formula, strict=True)
    done: dict[Expr, Expr] = {}
    for node in nodes(formula):
        done[node] = _translated(node, tuple(done[arg] for arg in node.args))
    return done[formula]


def _translated(node: Expr, args: tuple[Expr, ...]) -> Expr:
    if node.is_Float or node.is_NumberSymbol:
        return fn.number(node)
    if node.is_Pow and not args[1].is_Integer:
        base, exponent = args
        return fn.sqrt(base) ** (2 * exponent) if abs(exponent) == fn.HALF else fn.power(base, exponent)
    if node.func in _FUNCTIONS:
        return _FUNCTIONS[node.func](*args)
    if node.is_Add or node.is_Mul or node.is_Pow or type(node).__module__.startswith("vrcli."):
        return node if args == node.args else node.func(*args)
    if node.is_Symbol or node.is_Rational:
        return node
    known = ", ".join(["sqrt", *(function.__name__ for function in _FUNCTIONS)])
    raise ConfigError(f"SymPy's {type(node).__name__} cannot be compiled", f"Known: {known}.")
