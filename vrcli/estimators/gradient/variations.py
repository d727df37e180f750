"""Derivatives of a scheme's own step, and the conditions under which they give the value's gradient."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem import Model
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import (
    contains,
    depends,
    derivative,
    nodes,
    substitute,
    substitute_all,
    variables,
)
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol


def slope(model: Model, expr: Expr, x: Symbol) -> Expr:
    """∂expr/∂x. Below zero a nonnegative state is flat, and the pole of a root must not make that 0·∞."""
    result = derivative(expr, x)
    if not depends(result, model.nonnegative):
        return result
    poles = (node for node in nodes(result) if can_blow_up(node) and depends(node, model.nonnegative))
    return substitute(result, {pole: fn.finite_or_zero(pole) for pole in poles})


def can_blow_up(node: Expr) -> bool:
    return bool(node.exp < 0) if node.is_Pow else isinstance(node, (fn.power, fn.log))


def along(model: Model, expr: Expr, direction: Mapping[Symbol, Expr]) -> Expr:
    """The derivative of `expr` when each state moves as in `direction`."""
    return sp.Add(*(slope(model, expr, x) * speed for x, speed in direction.items() if x in variables(expr)))


def pulled_back(model: Model, weighted: Iterable[tuple[Expr, Expr]], states: Sequence[Symbol]) -> list[Expr]:
    """Jᵀλ: for each state, the sum over (λ, expression) of λ times the expression's derivative."""
    pairs = list(weighted)
    return [sp.Add(*(w * slope(model, e, x) for w, e in pairs if x in variables(e))) for x in states]


def without_noise(dynamics: Dynamics, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    """With each random variable of the step at its mean."""
    means = {y: ONE if law == "exponential" else ZERO for law, symbols in dynamics.noise for y in symbols}
    return substitute_all(exprs, means)


def require_pathwise(model: Model, instead: str) -> None:
    require_continuous_rates(model)
    if model.has_jump_in_payoff:
        raise ConfigError(
            "the payoff is discontinuous (it has a comparison, where, sign or floor of the state), and a "
            "pathwise derivative misses what the jump contributes",
            f"Use {instead}. If it is in fact continuous, write it with max, min or abs.",
        )


def require_continuous_rates(model: Model) -> None:
    """Both formulas differentiate the coefficients, the discount and the source along the path."""
    rates = {
        "drift": model.drift,
        "diffusion": [entry for row in model.diffusion for entry in row],
        "discount": [model.discount],
        "source": [model.source],
    }
    for name, exprs in rates.items():
        if contains(sp.Tuple(*exprs), fn.DISCONTINUITIES, model.states):
            raise ConfigError(
                f"the {name} is discontinuous in the state, and the variational equations miss its jump",
                "Smooth the jump, with tanh for instance. If there is none, write it with max, min or abs.",
            )
