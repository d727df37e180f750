"""Ten kicks of 0.1 add up to 0.9999999999999999, and must still meet the condition V >= 1."""

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, substitute, variables
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.pointwise import ROUNDING


@derived
def up_to_rounding(model: Model, condition: Expr, is_continuous: bool) -> Expr:
    """Returns the condition with the sides of each comparison taken as equal if only rounding parts them.

    A diffusion is on a level with probability 0, so its comparisons stay as they are. So do those of a
    condition in continuous time that move, whose crossings are solved for.
    """
    exact = {*model.driven, *(each.symbol for each in model.path_states)}
    if is_continuous:
        exact |= model.moving
    widened = {}
    for node in nodes(condition):
        is_comparison = isinstance(node, fn.less | fn.at_most | fn.equal)
        if is_comparison and depends(node, model.states) and not depends(node, exact):
            a, b = node.args
            rounding = fn.number(ROUNDING) * _size(model, a - b)
            if isinstance(node, fn.equal):
                widened[node] = fn.at_most(fn.absolute(a - b), rounding)
            else:
                widened[node] = node.func(a + rounding if isinstance(node, fn.less) else a - rounding, b)
    return substitute(condition, widened)


def _size(model: Model, difference: Expr) -> Expr:
    """Returns the size of the terms, and of the fixed kicks behind them, which counts at a level of 0."""
    terms = dict.fromkeys(sp.Add.make_args(difference))
    for x, value in (each for event in model.own_events for each in event.assignments):
        kick = (value - x) * derivative(difference, x)
        if variables(kick) <= set(model.parameters):
            terms[kick] = None
    return sp.Add(*map(fn.absolute, terms))
