from typing import Annotated, Any

import numpy as np
from pydantic import Field

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.estimators.control.fitted import require_memory
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.expansion import (
    PATHS_PER_COEFFICIENT,
    Expansion,
    Features,
    expansion,
    fitted_coefficients,
    increments,
)
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.nesting import InnerControl
from vrcli.estimators.stopping.policy import CASH_FLOW, ENDS, STARTS, Policy
from vrcli.estimators.stopping.training import FIRST_PATHS, family_for
from vrcli.estimators.stopping.value_dual import ValueDual
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Size
from vrcli.regression.basis import Basis
from vrcli.regression.least_squares import NormalEquations
from vrcli.regression.noise_terms import count_terms
from vrcli.schemes import Noise
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.chain import require_finite
from vrcli.simulation.sampler import tile_width, tiles

_MOST_COEFFICIENTS = 400
_MOST_CURVED = 8
_MOST_TRAINING = 1 << 16


@register("regression_dual")
class RegressionDual(ValueDual):
    """The nested dual with a fitted control variate on its inner draws, which then need to be far fewer.

    Each inner draw of v_l loses Σ_k a_lk(X_{l−1}) φ_k(ξ), where the φ_k are Hermite polynomials of the
    period's Brownian increment and a_lk ≈ E[v_l φ_k | X_{l−1}] is fitted on separate paths. That has
    mean zero whatever the fit, so it stays an upper bound (Belomestny, Häfner and Urusov, arXiv:1611.06344).
    """

    training_paths: Paths | None = None
    """Paths on which the control variate is fitted."""
    basis: Basis = Basis()
    """The functions that the a_lk are made of."""
    hermite_degree: Annotated[Size, Field(le=20)] | None = None
    """The total degree of the φ_k; left out, 2 on up to eight Brownian motions and 1 on more."""

    def _degree(self, grid: ExerciseGrid) -> int:
        return self.hermite_degree or (2 if grid.motions <= _MOST_CURVED else 1)

    def _expansion(self, grid: ExerciseGrid, paths: int) -> Expansion:
        family, shock = family_for(self.basis, grid, paths), increments(grid.dynamics).symbols
        budget = min(paths // PATHS_PER_COEFFICIENT, _MOST_COEFFICIENTS)
        return expansion(family, shock, degree=self._degree(grid), curved=grid.motions, budget=budget)

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        grid = self.grid(problem)
        degree, shock = self._degree(grid), increments(grid.dynamics)
        if degree > 2 and not shock.law.is_gaussian:
            cause = (
                f"above degree 2, Hermite polynomials need Gaussian increments, and {self.scheme} has none"
            )
            raise ConfigError(cause, "Use 1 or 2, or the scheme euler.", ("hermite_degree",))
        if (terms := count_terms([Noise(GAUSSIAN, shock.symbols)], degree, degree)) > limits.BASIS_SIZE:
            cause = f"that gives {terms:,} terms here, over the limit of {limits.BASIS_SIZE:,}"
            raise ConfigError(cause, "Lower it.", ("hermite_degree",))
        with at("basis"):
            size = self._expansion(grid, self.training_paths or FIRST_PATHS).size
            require_memory(4 * grid.periods * size * (size + 64), "the fit")

    def _training_paths(self, run: Run, policy: Policy) -> int:
        """The sampling that a better fit saves grows as the noise over ε does."""
        if self.training_paths or run.epsilon is None:
            return self.training_paths or 2 * FIRST_PATHS
        ratio = float(np.linalg.norm(policy.residual_std)) / run.epsilon
        return int(min(max(64 * ratio, FIRST_PATHS), _MOST_TRAINING))

    def control(self, run: Run, policy: Policy) -> tuple[InnerControl, dict[str, Any]]:
        grid, dynamics, paths = policy.grid, policy.grid.dynamics, self._training_paths(run, policy)
        parts = self._expansion(grid, paths)
        features = Features.from_pilot(grid, family_for(self.basis, grid, paths), run.stream.child("place"))
        value = policy.kernel([policy.rule.value], tiles={"state": dynamics.state})
        outputs = (*parts.regressors, dynamics.to_come(CASH_FLOW))
        inputs = {"value": (CASH_FLOW,), "state": dynamics.state, "xi": increments(dynamics).symbols}
        columns, equations = features.kernel(outputs, tiles=inputs), NormalEquations()
        for first, width, wanted in tiles(range(paths), tile_width(grid.periods * len(outputs) // 4)):
            noise = grid.chain.draw(run.stream.child("train"), first, width)
            path = grid.walk(noise)
            values = require_finite(value(state=path[ENDS], at=ENDS))
            rows = columns(value=values, state=path[STARTS], xi=grid.shocks(noise), at=STARTS)
            equations.add_augmented(rows[..., wanted])
        settings = {"training_paths": paths, "basis_size": len(parts.functions), "terms": len(parts.terms)}
        return InnerControl(features, parts, fitted_coefficients(equations, paths)), settings | {
            "hermite_degree": self._degree(grid)
        }
