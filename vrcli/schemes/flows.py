"""The flow of a vector field is the solution of x′ = V(x): a formula where one is known, else Runge–Kutta."""

from collections.abc import Callable

import sympy as sp

from vrcli.schemes.base import STEP
from vrcli.schemes.decay import decayed_time
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute_all, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol
from vrcli.symbolic.powers import powers, raised

Field = dict[Symbol, Expr]
"""The components that are not zero, by state."""

Integrator = Callable[[Field, Expr], dict[Symbol, Expr]]


def flow(field: Field, time: Expr, otherwise: Integrator) -> dict[Symbol, Expr]:
    """Returns where each moving state is after this time, which may be negative."""
    known = {x: exact_flow(field, x, time) for x in field}
    approximate = otherwise(field, time) if None in known.values() else {}
    return {x: approximate[x] if value is None else value for x, value in known.items()}


def exact_flow(field: Field, x: Symbol, time: Expr) -> Expr | None:
    """Solves x′ = a + bx, or Bernoulli's x′ = bx + cxⁿ, if no other moving state enters."""
    component = field[x]
    if depends(component, field.keys() - {x}) or contains(component, (*fn.KINKS, fn.sqrt, fn.power), [x]):
        return None
    if (terms := powers(component, x)) is None:
        return None
    growth = terms.pop(ONE, ZERO)
    grown = x * fn.exp(growth * time)
    if set(terms) <= {ZERO}:
        return grown + terms.get(ZERO, ZERO) * decayed_time(-growth, time)
    n, factor = terms.popitem()
    # Over a Brownian increment, which has either sign and any size, Bernoulli's solution could explode.
    if terms or n < 2 or variables(time) != {STEP}:
        return None
    # A solution that explodes within the step becomes infinite, and does not come back from the other side.
    room = fn.maximum(1 - (n - 1) * factor * x ** (n - 1) * decayed_time(-(n - 1) * growth, time), ZERO)
    return grown * raised(room, -1 / (n - 1))


def midpoint(field: Field, time: Expr) -> dict[Symbol, Expr]:
    """Returns the flow by Runge's midpoint rule, which has order 2 from two evaluations."""
    slopes = _slopes(field, field, time / 2)
    return {x: x + time * slopes[x] for x in field}


def runge_kutta(field: Field, time: Expr) -> dict[Symbol, Expr]:
    """Returns the flow by the classical Runge–Kutta rule, which has order 4 from four evaluations.

    Over a Brownian increment its mean error is O(h³).
    """
    second = _slopes(field, field, time / 2)
    third = _slopes(field, second, time / 2)
    fourth = _slopes(field, third, time)
    return {x: x + time / 6 * sp.Add(field[x], 2 * second[x], 2 * third[x], fourth[x]) for x in field}


def _slopes(field: Field, direction: Field, time: Expr) -> Field:
    moved = {x: x + time * direction[x] for x in field}
    return dict(zip(field, substitute_all(field.values(), moved), strict=True))
