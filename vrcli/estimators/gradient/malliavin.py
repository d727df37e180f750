"""Malliavin weights come from Gaussian integration by parts over one step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli import limits
from vrcli.adjoint.differentiation import jacobian_vector_product
from vrcli.errors import ConfigError
from vrcli.estimators.gradient.noise import at_mean_noise
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, extent
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol

# Rounding to this many decimals turns the rounding errors of a numerical inverse back into exact zeros.
_DECIMALS = 14


def score(problem: Problem, dynamics: Dynamics) -> tuple[Expr, ...]:
    """Returns w = (BBᵀ)⁻¹By for the step X' ≈ X̄ + By. Moving X̄ by v then moves E f(X') by E[f(X') w·v]."""
    model = dynamics.model
    if not _factor_separates(dynamics):
        return _score(dynamics, inverse_factor=())
    # The correlation's factor is inverted in numbers, which leaves a B that is usually diagonal.
    inverse = np.linalg.inv(matrix_at(model.factor, problem.start)).T
    return _score(dynamics, inverse_factor=tuple(map(tuple, inverse.round(_DECIMALS).tolist())))


def _uncorrelated(model: Model) -> Model:
    motions = range(model.noises)
    return replace(model, factor=tuple(tuple(ONE if i == j else ZERO for j in motions) for i in motions))


@derived
def _factor_separates(dynamics: Dynamics) -> bool:
    """Returns whether B is that of the uncorrelated step times the correlation's factor, which is square.

    It is not where a scheme tabulates its own loadings, or factorises the correlation again.
    """
    model = dynamics.model
    if dynamics.scheme.step(model).table or not model.noises == model.drivers == len(model.states):
        return False
    uncorrelated = _uncorrelated(model)
    return dynamics.scheme.seen(uncorrelated).factor == uncorrelated.factor


def matrix_at(matrix: Sequence[Sequence[Expr]], point: Mapping[Symbol, float]) -> Array:
    """Returns the values of a matrix of expressions at one point."""
    return np.array([[evaluate(entry, point) for entry in row] for row in matrix])


@derived
def _score(dynamics: Dynamics, inverse_factor: tuple[tuple[float, ...], ...]) -> tuple[Expr, ...]:
    """Given L⁻ᵀ for the correlation's factor L, this takes B from the uncorrelated step, and L⁻ᵀy for y."""
    model, step, noise = dynamics.model, dynamics.step, dynamics.increments.symbols
    y: Sequence[Expr] = noise
    if inverse_factor:
        step = dynamics.scheme.step(_uncorrelated(model))
        dynamics = replace(dynamics, noise=step.noise)
        y = [_dot([fn.number(entry) for entry in row], noise) for row in inverse_factor]
    columns = [
        at_mean_noise(
            dynamics, jacobian_vector_product(step.updates, {v: ONE}, nonnegative=model.nonnegative)
        )
        for v in noise
    ]
    rows = list(zip(*columns, strict=True))
    if _is_triangular(rows):
        return _solve(columns, y)  # for a square B, w = B⁻ᵀy
    return _solve([[_dot(row, other) for other in rows] for row in rows], [_dot(row, y) for row in rows])


def _is_triangular(rows: Sequence[Sequence[Expr]]) -> bool:
    offsets = {i - j for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
    return len(rows) == len(rows[0]) and (min(offsets) == 0 or max(offsets) == 0)


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True) if a != 0 and b != 0))


def _solve(matrix: Sequence[Sequence[Expr]], right_side: Sequence[Expr]) -> tuple[Expr, ...]:
    """Solves by Gaussian elimination. A triangular or positive definite matrix needs no pivoting."""
    augmented = [[*row, entry] for row, entry in zip(matrix, right_side, strict=True)]
    for k, pivot in enumerate(augmented):
        for row in augmented[k + 1 :]:
            if (ratio := _within_limit(row[k] / pivot[k])) != 0:
                row[k + 1 :] = [a - ratio * b for a, b in zip(row[k + 1 :], pivot[k + 1 :], strict=True)]
    solution: list[Expr] = []
    for k, row in reversed(list(enumerate(augmented))):
        solution.insert(0, _within_limit((row[-1] - _dot(row[k + 1 : -1], solution)) / row[k]))
    return tuple(solution)


def _within_limit(expr: Expr) -> Expr:
    terms, _ = extent(expr)
    if terms > limits.EXPRESSION_TERMS:
        raise ConfigError(
            f"the inverse of the diffusion is over the limit of {limits.EXPRESSION_TERMS:,} terms",
            "Give each state one Brownian motion, link them with sde.correlation, and use euler.",
        )
    return expr
