"""Some equations keep a state at or above zero by themselves, and have no meaning below it."""

from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.meter import derived
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, nodes, simplified, variables
from vrcli.symbolic.functions import PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers, squared

# A factor that varies in time has its sign tested at this many equally spaced times.
_TESTED_TIMES = 65

# A plan asks for the boundaries at every run, so the algebra is done once.
_powers, _squared = derived(powers), derived(squared)


def with_boundaries(model: Model, values: dict[Symbol, float], initial: tuple[float, ...]) -> Model:
    """Returns the model with the states marked that stay nonnegative although the user did not say so.

    Such a state starts at or above zero and stands under a root. At zero its noise vanishes as a
    fractional power, and its drift is at least zero, given that the other such states are.
    """
    rooted = _rooted_states(model)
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
    if tuple(found) == model.implied_nonnegative:
        return model
    return replace(model, implied_nonnegative=tuple(found))


@derived
def _rooted_states(model: Model) -> frozenset[Symbol]:
    """Returns the states below whose zero a coefficient has no value.

    An exponent that is still a parameter counts as fractional, so that the model holds on both sides of 1.
    """
    roots = [node for node in nodes(*model.coefficients) if isinstance(node, fn.sqrt | fn.power)]
    return frozenset(
        x
        for root in roots
        if isinstance(root, fn.sqrt) or not root.args[1].is_Integer
        for x in variables(root.args[0]).intersection(model.states)
        if _changes_sign_with(root.args[0], x)
    )


def _noise_has_root(model: Model, state: int, values: dict[Symbol, float]) -> bool:
    """The variance must be a sum of positive powers of the state, and not merely the square."""
    exponents: list[Expr] = []
    for entry in model.diffusion[state]:
        if (terms := _powers(_squared(entry), model.states[state])) is None:
            return False
        exponents += terms
    return all(_value(p, values) > 0 for p in exponents) and any(p != 2 for p in exponents)


def _changes_sign_with(expr: Expr, x: Symbol) -> bool:
    """The lowest power of x in the expression must be the first."""
    terms = powers(expr, x)
    is_guarded = any(isinstance(node, fn.KINKS) for node in nodes(expr))
    return bool(terms and not is_guarded and all(p.is_Integer for p in terms) and min(terms) == 1)


def _points_inwards(model: Model, state: int, values: dict[Symbol, float], nonnegative: set[Symbol]) -> bool:
    terms = _powers(model.drift[state], model.states[state])
    if terms is None or not all(_value(p, values) >= 0 for p in terms):
        return False
    if (inflow := terms.get(ZERO)) is None:
        return True
    for factor, rest in _separated(inflow, model.states):
        if rest != 1 and not all(each.as_base_exp()[0] in nonnegative for each in sp.Mul.make_args(rest)):
            return False
        times = np.linspace(0, values[HORIZON], _TESTED_TIMES if depends(factor, [TIME, PERIOD_TIME]) else 1)
        if not all(_value(factor, values | {TIME: t, PERIOD_TIME: t}) >= 0 for t in times.tolist()):
            return False
    return True


@derived
def _separated(expr: Expr, states: tuple[Symbol, ...]) -> list[tuple[Expr, Expr]]:
    """Returns each term of the expression as a factor that is free of the states, and the rest."""
    parts = sp.Add.make_args(simplified(expr)) if depends(expr, states) else [expr]
    return [part.as_independent(*states, as_Add=False) for part in parts]


def _value(expr: Expr, values: dict[Symbol, float]) -> float:
    """The value is NaN if it varies with anything else."""
    return evaluate(expr, values) if variables(expr) <= values.keys() else np.nan
