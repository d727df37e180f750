"""The linearly implicit trapezoidal rule, for a stiff nonlinear drift. Weak order 2 with additive noise.

With J = ∂μ/∂X and M = I − hJ/2, the step is X + M⁻¹(μh + σ√h y + M⁻¹ r h²/2), where r = ∂μ/∂t + ½ σσᵀ:∇²μ.
On a linear system it is the trapezoidal rule, which is stable and has the exact stationary law at any step.
Implicit Euler would damp the variance of the fast modes. Noise that depends on the state leaves weak order 1.
Without noise it is the one-stage method of Rosenbrock (1963) of order 2.
"""

from collections.abc import Sequence

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments, midway
from vrcli.schemes.euler import fully_truncated
from vrcli.schemes.laws import GAUSSIAN, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative
from vrcli.symbolic.functions import HALF, ZERO, Expr

# A full matrix of this size takes about a second to derive, and elimination grows as the cube of the size.
_MOST_STATES = 16

Matrix = list[dict[int, Expr]]
"""The entries of each row that are not zero, by column."""


def linearly_implicit_step(model: Model, law: Law) -> Step:
    if len(model.states) > _MOST_STATES:
        raise ConfigError(f"linearly_implicit solves for at most {_MOST_STATES} states", "Use exponential.")
    noise, driven = increments(model, law)
    is_additive = not depends(sp.Tuple(*(entry for row in model.diffusion for entry in row)), model.states)
    matrix = [{j: -STEP / 2 * slope for j, slope in model.gradient(drift).items()} for drift in model.drift]
    factors = _factorised(matrix)
    rests = [_rest(model, drift) if is_additive else ZERO for drift in model.drift]
    rows = zip(model.drift, model.diffusion, _solved(factors, rests), strict=True)
    explicit = [
        STEP * drift + ROOT_STEP * midway(dot(row, driven)) + STEP**2 / 2 * rest for drift, row, rest in rows
    ]
    updates = tuple(x + change for x, change in zip(model.states, _solved(factors, explicit), strict=True))
    return Step(
        updates, (noise,), weak_order=1 if not is_additive and model.has_continuous_coefficients else None
    )


def _rest(model: Model, drift: Expr) -> Expr:
    """Returns ∂μ/∂t + ½ σσᵀ:∇²μ, the part of L⁰μ that the matrix M does not bring."""
    slopes = model.gradient(drift).items()
    curvatures = (
        model.covariation(model.loadings(model.states[i]), model.loadings(slope)) for i, slope in slopes
    )
    return derivative(drift, TIME) + sp.Add(*curvatures) / 2


def _factorised(matrix: Matrix) -> Matrix:
    """Returns L and U of I + matrix in one, by Gaussian elimination without exchanges.

    A pivot falls below ½ only where the drift is unstable on the scale of the step. It is held there, which
    keeps the step away from its pole and does nothing once h is small.
    """
    for k, pivot_row in enumerate(matrix):
        pivot_row[k] = fn.maximum(1 + pivot_row.get(k, ZERO), HALF)
        for row in matrix[k + 1 :]:
            if k in row:
                row[k] /= pivot_row[k]
                row.update({j: row.get(j, ZERO) - row[k] * entry for j, entry in pivot_row.items() if j > k})
    return matrix


def _solved(factors: Matrix, right: Sequence[Expr]) -> list[Expr]:
    solution = list(right)
    for i, row in enumerate(factors):
        solution[i] -= sp.Add(*(entry * solution[j] for j, entry in row.items() if j < i))
    for i, row in reversed(list(enumerate(factors))):
        solution[i] = (
            solution[i] - sp.Add(*(entry * solution[j] for j, entry in row.items() if j > i))
        ) / row[i]
    return solution


LINEARLY_IMPLICIT = Scheme(
    "linearly_implicit",
    "The trapezoidal rule with one Newton step, for a stiff nonlinear drift",
    GAUSSIAN,
    2,
    linearly_implicit_step,
    prepare=fully_truncated,
    has_regular_bias=False,
    linearises=True,
)
