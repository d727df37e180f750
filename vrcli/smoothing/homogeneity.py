"""An expression is homogeneous of degree k in some variables if scaling them by c > 0 scales it by c^k."""

from collections.abc import Collection

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol


def degree_of(expr: Expr, scaled: Collection[Symbol]) -> Expr | None:
    """Returns the degree, or None if the form of the expression shows none."""
    if not depends(expr, scaled):
        return ZERO
    if expr.is_Symbol:
        return ONE
    degrees = [degree_of(arg, scaled) for arg in expr.args]
    if None in degrees:
        return None
    if expr.is_Mul:
        return sp.Add(*degrees)
    if (expr.is_Pow or isinstance(expr, fn.power)) and expr.args[1].is_Number:
        return degrees[0] * expr.args[1]
    if not any(degrees):
        return ZERO
    # Zero has every degree, and a condition matters only by whether it is zero.
    first = 1 if isinstance(expr, fn.where) else 0
    common = {degree for arg, degree in zip(expr.args[first:], degrees[first:], strict=True) if arg != 0}
    if len(common) != 1:
        return None
    if isinstance(expr, fn.less | fn.at_most):
        return ZERO
    return (
        common.pop()
        if expr.is_Add or isinstance(expr, fn.maximum | fn.minimum | fn.absolute | fn.where)
        else None
    )
