"""A correlation as given → a checked matrix and its factor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.scope import Scope

_ROUNDING = 1e-10


def read_correlation(given: Any, drivers: Sequence[str], scope: Scope) -> NDArray[np.float64]:
    size = len(drivers)
    if given is None:
        return np.eye(size)
    if isinstance(given, list):
        if len(given) != size or any(not isinstance(row, list) or len(row) != size for row in given):
            fix = "Give one row for each, or one number for every pair."
            raise ConfigError(
                f"the correlation matrix must be {size}×{size} for {size} Brownian motions", fix
            )
        matrix = np.array([[scope.number(entry) for entry in row] for row in given]).reshape(size, size)
    else:
        # One dW in every equation is a slip, but dW[i] for i in 1..d may well be tried with d = 1.
        if size < 2 and scope.number(given) != 0 and not "".join(drivers).endswith("]"):
            fix = "Name two, such as dW1 and dW2, or leave the correlation out."
            raise ConfigError("a correlation needs two Brownian motions", fix)
        matrix = np.where(np.eye(size), 1.0, scope.number(given))
    if (abs(matrix) > 1 + _ROUNDING).any():
        raise ConfigError("an impossible correlation", "Each entry must lie between -1 and 1.")
    if (abs(matrix - matrix.T) > _ROUNDING).any() or (abs(matrix.diagonal() - 1) > _ROUNDING).any():
        raise ConfigError("the correlation matrix must be symmetric, with ones on its diagonal")
    if size and (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        fix = "" if isinstance(given, list) else f"For {size} of them it is at least {-1 / (size - 1):.4g}."
        cause = f"an impossible correlation: it is not positive semidefinite (eigenvalue {lowest:.3g})"
        raise ConfigError(cause, fix)
    return matrix


def factorise(covariance: NDArray[np.float64]) -> NDArray[np.float64]:
    """L with L·Lᵀ = covariance, by Cholesky's method with pivots, and as many columns as its rank."""
    rest, columns = covariance.copy(), []
    scale = np.maximum(covariance.diagonal(), np.finfo(float).tiny)
    for _ in range(len(rest)):
        unexplained = rest.diagonal() / scale
        if unexplained.max() <= _ROUNDING:
            break
        # The first acceptable pivot keeps the factor triangular, and its pattern fixed under a sweep.
        pivot = int(np.argmax(unexplained >= 1e-3 * unexplained.max()))
        columns.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(columns[-1], columns[-1])
        rest[pivot] = rest[:, pivot] = 0
    return np.array(columns).reshape(len(columns), len(rest)).T


def as_parameters(
    name: str, matrix: NDArray[np.float64], values: dict[Symbol, float]
) -> tuple[tuple[Expr, ...], ...]:
    """The matrix with one parameter, added to `values`, for each distinct entry other than 0 and 1."""
    known: dict[float, Expr] = {0.0: fn.ZERO, 1.0: fn.ONE}
    for entry in map(float, matrix.flat):
        if entry not in known:
            known[entry] = internal(name, len(known))
            values[known[entry]] = entry
    return tuple(tuple(known[entry] for entry in row) for row in matrix.tolist())
