"""Some equations keep a state at or above zero by themselves, and have no meaning below it."""

from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, nodes, simplified, variables
from vrcli.symbolic.functions import PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers, squared

# A factor that varies in time has its sign tested at this many equally spaced times.
_TESTED_TIMES = 65


def with_boundaries(model: Model, values: dict[Symbol, float], initial: tuple[float, ...]) -> Model:
    """Returns the model with the states marked that stay nonnegative although the user did not say so.

    Such a state starts at or above zero and stands under a root. At zero its noise vanishes as a
    fractional power, and its drift is at least zero, given that the other such states are.
    """
    roots = [node for node in nodes(*model.coefficients) if isinstance(node, fn.sqrt | fn.power)]
    rooted = {
        x
        for root in roots
        for x in variables(root.args[0]).intersection(model.states)
        if _is_undefined_below_zero(root, x, values)
    }
    found = {
        x: i
        for i, x in enumerate(model.states)
        if x in rooted
        and x not in model.nonnegative
        and initial[i] >= 0
        and _noise_has_root(model, i, values)
    }
    while failed := [
        x for x, i in found.items() if not _points_inwards(model, i, values, {*found, *model.nonnegative})
    ]:
        found = {x: i for x, i in found.items() if x not in failed}
    return replace(model, implied_nonnegative=tuple(found)) if found else model


def _noise_has_root(model: Model, state: int, values: dict[Symbol, float]) -> bool:
    """The variance must be a sum of positive powers of the state, and not merely the square."""
    exponents = []
    for entry in model.diffusion[state]:
        if (terms := powers(squared(entry), model.states[state])) is None:
            return False
        exponents += [_value(p, values) for p in terms]
    return all(p > 0 for p in exponents) and any(p != 2 for p in exponents)


def _is_undefined_below_zero(root: Expr, x: Symbol, values: dict[Symbol, float]) -> bool:
    """The lowest power of x under the root must be the first, and the root's exponent not a whole number."""
    if isinstance(root, fn.power) and not _value(root.args[1], values) % 1 > 0:
        return False
    terms = powers(root.args[0], x)
    is_guarded = any(isinstance(node, fn.KINKS) for node in nodes(root.args[0]))
    return bool(terms and not is_guarded and all(p.is_Integer for p in terms) and min(terms) == 1)


def _points_inwards(model: Model, state: int, values: dict[Symbol, float], nonnegative: set[Symbol]) -> bool:
    terms = powers(model.drift[state], model.states[state])
    if terms is None or not all(_value(p, values) >= 0 for p in terms):
        return False
    if (inflow := terms.get(ZERO)) is None:
        return True
    parts = sp.Add.make_args(simplified(inflow)) if depends(inflow, model.states) else [inflow]
    for part in parts:
        factor, rest = part.as_independent(*model.states, as_Add=False)
        if rest != 1 and not all(each.as_base_exp()[0] in nonnegative for each in sp.Mul.make_args(rest)):
            return False
        times = np.linspace(0, values[HORIZON], _TESTED_TIMES if depends(factor, [TIME, PERIOD_TIME]) else 1)
        if not all(_value(factor, values | {TIME: t, PERIOD_TIME: t}) >= 0 for t in times.tolist()):
            return False
    return True


def _value(expr: Expr, values: dict[Symbol, float]) -> float:
    """The value is NaN if it varies with anything else."""
    return evaluate(expr, values) if expr.free_symbols <= values.keys() else np.nan
