"""Derivatives of a scheme's own step, and the conditions under which they give the value's gradient."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem import Model, Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import (
    contains,
    depends,
    derivative,
    evaluate,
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


def score(dynamics: Dynamics) -> tuple[Expr, ...]:
    """w = (BBᵀ)⁻¹By for the step X' ≈ X̄ + By, so that moving X̄ by v moves E f(X') by E[f(X') w·v]."""
    model, y = dynamics.model, dynamics.noise[0].symbols
    rows = [without_noise(dynamics, (slope(model, x, v) for v in y)) for x in dynamics.step.updates]
    occupied = {i - j for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
    if len(rows) == len(y) and (min(occupied) == 0 or max(occupied) == 0):
        return _solved([[*column, v] for column, v in zip(zip(*rows, strict=True), y, strict=True)])
    return _solved([[_dot(row, other) for other in (*rows, y)] for row in rows])


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True) if a != 0 and b != 0))


def _solved(augmented: list[list[Expr]]) -> tuple[Expr, ...]:
    """Gaussian elimination. A triangular or positive definite matrix needs no pivoting."""
    for k, pivot in enumerate(augmented):
        for row in augmented[k + 1 :]:
            if (ratio := row[k] / pivot[k]) != 0:
                row[k + 1 :] = [a - ratio * b for a, b in zip(row[k + 1 :], pivot[k + 1 :], strict=True)]
    solution: list[Expr] = []
    for k, row in reversed(list(enumerate(augmented))):
        solution.insert(0, (row[-1] - _dot(row[k + 1 : -1], solution)) / row[k])
    return tuple(solution)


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
        if contains(sp.Tuple(*exprs), fn.JUMPS, model.states):
            raise ConfigError(
                f"the {name} is discontinuous in the state, and the variational equations miss its jump",
                "Smooth the jump, with tanh for instance. If there is none, write it with max, min or abs.",
            )


def require_malliavin(problem: Problem, instead: str) -> None:
    """σ must have a right inverse at the start, and where each nonnegative state reaches zero."""
    model = problem.model
    require_continuous_rates(model)
    factor = np.array([[evaluate(entry, problem.start) for entry in row] for row in model.factor])
    places = {"at the start": {}, **{f"where {x} reaches zero": {x: 0.0} for x in model.nonnegative}}
    for place, changes in places.items():
        point = {**problem.start, **changes}
        rank = 0
        if model.noises:
            matrix = np.array([[evaluate(entry, point) for entry in row] for row in model.diffusion]) @ factor
            lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
            usable = np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)
            rank = int(np.linalg.matrix_rank(matrix[usable] / lengths[usable], 1e-7)) if usable.any() else 0
        if rank < len(model.states):
            raise ConfigError(
                f"the diffusion is singular {place} (rank {rank} for {len(model.states)} "
                f"state{'s' * (len(model.states) > 1)}), and Malliavin weights need its inverse",
                f"Use {instead}.",
            )
