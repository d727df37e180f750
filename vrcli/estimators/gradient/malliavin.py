"""Integration by parts over one step, which is where Malliavin weights come from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.estimators.gradient.variations import require_continuous_rates, slope, without_noise
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, extent
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol


def score(problem: Problem, dynamics: Dynamics) -> tuple[Expr, ...]:
    """w = (BBᵀ)⁻¹By for the step X' ≈ X̄ + By, so that moving X̄ by v moves E f(X') by E[f(X') w·v]."""
    model = problem.model
    if dynamics.step.table or not model.noises == model.drivers == len(model.states):
        return _score(dynamics, ())
    # The correlation is inverted in numbers, which leaves a B that is usually diagonal.
    inverse = np.linalg.inv(_at(model.factor, problem.start)).T
    return _score(dynamics, tuple(map(tuple, inverse.round(14).tolist())))


@derived
def _score(dynamics: Dynamics, unmixing: tuple[tuple[float, ...], ...]) -> tuple[Expr, ...]:
    model, updates, noise = dynamics.model, dynamics.step.updates, dynamics.noise[0].symbols
    y: Sequence[Expr] = noise
    if unmixing:
        identity = tuple(tuple(ONE if a == b else ZERO for a in noise) for b in noise)
        step = dynamics.scheme.step(replace(model, factor=identity))
        dynamics, updates = replace(dynamics, noise=step.noise), step.updates
        y = [_dot([fn.number(entry) for entry in row], noise) for row in unmixing]
    rows = [without_noise(dynamics, (slope(model, x, v) for v in noise)) for x in updates]
    diagonals = {i - j for i, row in enumerate(rows) for j, entry in enumerate(row) if entry != 0}
    if len(rows) == len(y) and 0 in (min(diagonals), max(diagonals)):
        return _solved([[*column, v] for column, v in zip(zip(*rows, strict=True), y, strict=True)])
    return _solved([[_dot(row, other) for other in (*rows, y)] for row in rows])


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sp.Add(*(a * b for a, b in zip(first, second, strict=True) if a != 0 and b != 0))


def _solved(augmented: list[list[Expr]]) -> tuple[Expr, ...]:
    """Gaussian elimination. A triangular or positive definite matrix needs no pivoting."""
    for k, pivot in enumerate(augmented):
        for row in augmented[k + 1 :]:
            if (ratio := _bounded(row[k] / pivot[k])) != 0:
                row[k + 1 :] = [a - ratio * b for a, b in zip(row[k + 1 :], pivot[k + 1 :], strict=True)]
    solution: list[Expr] = []
    for k, row in reversed(list(enumerate(augmented))):
        solution.insert(0, _bounded((row[-1] - _dot(row[k + 1 : -1], solution)) / row[k]))
    return tuple(solution)


def _bounded(expr: Expr) -> Expr:
    if extent(expr)[0] > limits.EXPRESSION_TERMS:
        raise ConfigError(
            f"the inverse of the diffusion is over the limit of {limits.EXPRESSION_TERMS:,} terms",
            "Give each state one Brownian motion, link them with sde.correlation, and use euler.",
        )
    return expr


def _at(matrix: Sequence[Sequence[Expr]], point: Mapping[Symbol, float]) -> Array:
    return np.array([[evaluate(entry, point) for entry in row] for row in matrix])


def require_regular_diffusion(problem: Problem, instead: str) -> None:
    """σ must have a right inverse at the start, and where each nonnegative state reaches zero."""
    model = problem.model.with_coefficients_floored()
    require_continuous_rates(model)
    factor = _at(model.factor, problem.start)
    places = {"at the start": {}, **{f"where {x} reaches zero": {x: 0.0} for x in model.nonnegative}}
    for place, changes in places.items():
        point = {**problem.start, **changes}
        rank = 0
        if model.noises:
            matrix = _at(model.diffusion, point) @ factor
            lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
            usable = np.isfinite(lengths[:, 0]) & (lengths[:, 0] > 0)
            rank = int(np.linalg.matrix_rank(matrix[usable] / lengths[usable], 1e-7)) if usable.any() else 0
        if rank < len(model.states):
            raise ConfigError(
                f"the diffusion is singular {place} (rank {rank} for {len(model.states)} "
                f"state{'s' * (len(model.states) > 1)}), and Malliavin weights need its inverse",
                f"Use {instead}.",
            )
