"""The chain rule turns the derivatives of the expectations m into those of the outputs g(m).

They are g_a = ∇g·m_a and g_ab = ∇g·m_ab + m_aᵀ∇²g m_b. A constant in a statistic counts as one more m.
"""

from collections.abc import Sequence

import numpy as np

from vrcli.adaptation.outputs import has_statistics
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.inputs import Derivative
from vrcli.sensitivities.recipe import Recipe
from vrcli.sensitivities.stencils import fitting_stencil, scale_of, shifted_problem
from vrcli.simulation.chain import Chain
from vrcli.symbolic.algebra import depends, derivative, evaluate, hoist, variables
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.pointwise import Point

# Constants are differenced over this share of an input, which gives a second derivative to eight digits.
_STEP = 1e-4


def needed_derivatives(problem: Problem) -> tuple[Derivative, ...]:
    """Returns the value, the derivatives that were asked for, and any that the chain rule needs besides."""
    firsts = [(name,) for each in problem.wrt for name in each] if has_statistics(problem.model) else []
    return tuple(dict.fromkeys([(), *problem.wrt, *firsts]))


class ChainRule:
    """Calling it turns an array by (…, derivative, expectation, column) into one by output."""

    def __init__(self, chain: Chain, derivatives: tuple[Derivative, ...]) -> None:
        model = chain.problem.model
        self.is_identity = not has_statistics(model)
        if self.is_identity:
            return
        expectations = [each.symbol for each in model.expectations]
        constants, self._formulas = hoist([output.formula for output in model.outputs], expectations)
        self._symbols = (*expectations, *constants)
        self._constants = _differentiated(list(constants.values()), chain, derivatives)
        self._pairs = [k for k, each in enumerate(derivatives) if len(each) == 2]
        self._firsts = [[derivatives.index((derivatives[k][side],)) for k in self._pairs] for side in (0, 1)]

    def __call__(self, means: Array) -> Array:
        if self.is_identity:
            return means
        arguments = [*np.moveaxis(means, -2, 0), *self._constants.T[:, :, None]]
        known = dict(zip(self._symbols, np.broadcast_arrays(*arguments), strict=True))
        point = Point({symbol: rows[..., :1, :] for symbol, rows in known.items()})

        def at_means(expr: Expr) -> Array:
            """The standard deviation of a constant has no derivative, and needs none."""
            return np.asarray(np.nan_to_num(point(expr), posinf=0, neginf=0), float)

        outputs = np.zeros((*means.shape[:-2], len(self._formulas), means.shape[-1]))
        first, second = self._firsts
        with np.errstate(all="ignore"):
            for rows, formula in zip(np.moveaxis(outputs, -2, 0), self._formulas, strict=True):
                for x in sorted(variables(formula), key=str):
                    slope = derivative(formula, x)
                    rows += at_means(slope) * known[x]
                    for y in sorted(variables(slope), key=str) if self._pairs else ():
                        products = known[x][..., first, :] * known[y][..., second, :]
                        rows[..., self._pairs, :] += at_means(derivative(slope, y)) * products
                rows[..., :1, :] = at_means(formula)
        return outputs


def _differentiated(constants: Sequence[Expr], chain: Chain, derivatives: tuple[Derivative, ...]) -> Array:
    """Returns an array by (derivative, constant)."""
    problem = chain.problem
    found = np.zeros((len(derivatives), len(constants)))
    found[0] = [evaluate(constant, problem.scope.values) for constant in constants]
    varying = set(problem.model.parameters) - {centre.symbol for centre in problem.model.centres}
    if not any(depends(constant, varying) for constant in constants):
        return found
    names = {name for each in derivatives for name in each}
    stencils = {name: fitting_stencil(name, _STEP * scale_of(name, problem), chain) for name in names}
    recipe = Recipe(derivatives, frozenset(), stencils)
    moved = (shifted_problem(problem, shift).scope.values for shift in recipe.points)
    by_slot = np.array([[evaluate(constant, values) for constant in constants] for values in moved])
    near, far = recipe.combined(by_slot[:, :, None] - found[0][:, None])[:, 1:, :, 0]
    # Richardson's extrapolation, since the terms of the chain rule may cancel and leave only their errors.
    found[1:] = near + (near - far) / 3
    return found
