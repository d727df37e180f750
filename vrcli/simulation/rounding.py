"""Ten kicks of 0.1 add up to 0.9999999999999999, and must still meet the condition V >= 1."""

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes, substitute, variables
from vrcli.symbolic.functions import ZERO, Expr, Symbol
from vrcli.symbolic.pointwise import ROUNDING


@derived
def up_to_rounding(model: Model, condition: Expr) -> Expr:
    """Returns the condition with the sides of each comparison taken as equal if only rounding parts them."""
    widened = {}
    for node in nodes(condition):
        if isinstance(node, fn.less | fn.at_most | fn.equal):
            a, b = node.args
            if (rounding := rounding_of(model, a - b)) == 0:
                continue
            if isinstance(node, fn.equal):
                widened[node] = fn.at_most(fn.absolute(a - b), rounding)
            else:
                widened[node] = node.func(a + rounding if isinstance(node, fn.less) else a - rounding, b)
    return substitute(condition, widened)


def rounding_of(model: Model, difference: Expr) -> Expr:
    """Returns the distance from zero within which a difference counts as zero.

    A diffusion is on a level with probability 0, so its comparisons stay as they are.
    """
    if depends(difference, _diffusing(model)) or not depends(difference, [TIME, *model.markov_state]):
        return ZERO
    return fn.number(ROUNDING) * size_of(model, difference)


def size_of(model: Model, difference: Expr) -> Expr:
    """Returns the size of the terms, and of the fixed kicks and drifts behind them, which counts at 0."""
    terms = dict.fromkeys(sp.Add.make_args(difference))
    moves = [(x, value - x) for event in model.own_events for x, value in event.assignments]
    moves += [(x, drift * TIME) for x, drift in zip(model.states, model.drift, strict=True)]
    for x, move in moves:
        if variables(change := move * derivative(difference, x)) <= {TIME, *model.parameters}:
            terms[change] = None
    if (slope := derivative(difference, TIME)) != 0:
        terms[TIME * fn.finite_or_zero(slope)] = None
    return sp.Add(*map(fn.absolute, terms))


@derived
def _diffusing(model: Model) -> frozenset[Symbol]:
    """Returns the states with noise of their own, and the path functionals of those."""
    found = set(model.driven)
    for carried in model.path_states:
        if depends(carried.written, found):
            found.add(carried.symbol)
    return frozenset(found)
