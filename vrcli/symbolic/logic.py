"""`and`, `or` and `not` act on conditions, which are expressions that are always 0 or 1."""

from collections.abc import Sequence

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import extent
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.namespace import Namespace
from vrcli.symbolic.printing import show


def combine(operator: str, operands: Sequence[Expr], scope: Namespace) -> Expr:
    """Returns ab for `a and b`, 1 − (1 − a)(1 − b) for `a or b`, and 1 − a for `not a`."""
    for operand in operands:
        # Taking any number but 0 as true would let `x == 1 or 2` pass, and always hold.
        if not is_condition(operand, scope):
            shown = show(operand)[:60] if extent(operand)[0] < 100 else "one side"
            raise ConfigError(
                f"'{operator}' acts on comparisons, and {shown} is not one",
                "Write each comparison in full, as in x < a or x > b.",
            )
    if operator == "and":
        return sp.Mul(*operands)
    none_holds = sp.Mul(*(1 - operand for operand in operands))
    return none_holds if operator == "not" else 1 - none_holds


def chosen(condition: Expr, a: Expr, b: Expr) -> Expr:
    """Returns where(condition, a, b), or the one branch that it can take."""
    if condition.is_Number or a == b:
        return a if condition != 0 else b
    return fn.where(condition, a, b)


def is_condition(expr: Expr, scope: Namespace) -> bool:
    """Returns whether the expression's form shows that it is always 0 or 1."""
    if isinstance(expr, fn.less | fn.at_most | fn.equal):
        return True
    if scope.is_constant(expr):
        return scope.value(expr) in (0, 1)
    if expr.is_Add:
        return not (1 - expr).is_Add and is_condition(1 - expr, scope)
    if expr.is_Mul or isinstance(expr, fn.maximum | fn.minimum):
        parts = expr.args
    elif isinstance(expr, fn.where):
        parts = expr.args[1:]
    elif isinstance(expr, fn.at_date | fn.running_max | fn.running_min) or (expr.is_Pow and expr.exp > 0):
        parts = expr.args[:1]
    else:
        return False
    return all(is_condition(part, scope) for part in parts)
