"""The method `regression_dual` fits a control variate for the inner draws of the nested dual bound."""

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
    is_running,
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

# Every inner draw pays for the control, and its fit for the square of its size, so that size is bounded.
_MOST_COEFFICIENTS = 400
# The terms of degree 2 grow as the square of the motions. Eight give 36, which the bound above still has room
# for.
_MOST_MOTIONS_FOR_DEGREE_2 = 8
# The training paths are this multiple of σ/ε, up to this many. The multiple is a judgement, as is the bound.
_TRAINING_FACTOR, _MOST_TRAINING = 64, 1 << 16
# Training tiles are this many times wider than the cache suggests, to make fewer matrix products.
_WIDENING = 4
# For the memory check, a period holds about this many copies of its Gram matrix and of a narrow tile's
# regressors.
_COPIES, _NARROW_TILE = 4, 64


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
        return self.hermite_degree or (2 if grid.motions <= _MOST_MOTIONS_FOR_DEGREE_2 else 1)

    def _expansion(self, grid: ExerciseGrid, paths: int) -> Expansion:
        family, xi = family_for(self.basis, grid, paths), grid.dynamics.increments.symbols
        budget = min(paths // PATHS_PER_COEFFICIENT, _MOST_COEFFICIENTS)
        return expansion(family, xi, degree=self._degree(grid), curved=grid.motions, budget=budget)

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        grid = self.grid(problem)
        degree, increments = self._degree(grid), grid.dynamics.increments
        if degree > 2 and not increments.law.is_gaussian:
            cause = (
                f"above degree 2, Hermite polynomials need Gaussian increments, and {self.scheme} has none"
            )
            raise ConfigError(cause, "Use 1 or 2, or the scheme euler.", ("hermite_degree",))
        terms = count_terms(
            [Noise(GAUSSIAN, increments.symbols)], hermite_degree=degree, highest_order=degree
        )
        if terms > limits.BASIS_SIZE:
            cause = f"that gives {terms:,} terms here, over the limit of {limits.BASIS_SIZE:,}"
            raise ConfigError(cause, "Lower it.", ("hermite_degree",))
        with at("basis"):
            size = self._expansion(grid, self.training_paths or FIRST_PATHS).size
            require_memory(_COPIES * grid.periods * size * (size + _NARROW_TILE), "the fit")

    def _training_paths(self, run: Run, policy: Policy) -> int:
        """Returns N ∝ σ/ε, where σ is the standard deviation that the policy's own control variate leaves.

        A fit on N paths leaves an excess variance ∝ σ²/N, whose sampling costs ∝ σ²/(Nε²). This N balances
        that against the cost of the training.
        """
        if self.training_paths:
            return self.training_paths
        if run.epsilon is None:
            return 2 * FIRST_PATHS
        wanted = _TRAINING_FACTOR * float(np.linalg.norm(policy.residual_std)) / run.epsilon
        return int(min(max(wanted, FIRST_PATHS), _MOST_TRAINING))

    def control(self, run: Run, policy: Policy) -> tuple[InnerControl, dict[str, Any]]:
        """Regresses the value function at the end of each period on the expansion at its start."""
        grid, dynamics, paths = policy.grid, policy.grid.dynamics, self._training_paths(run, policy)
        expanded = self._expansion(grid, paths)
        features = Features.from_pilot(grid, family_for(self.basis, grid, paths), run.stream.child("place"))
        value_function = policy.kernel([policy.rule.value], tiles={"state": dynamics.state})
        regressors_and_target = features.kernel(
            [is_running(dynamics.model) * f for f in (*expanded.regressors, dynamics.to_come(CASH_FLOW))],
            tiles={"value": (CASH_FLOW,), "state": dynamics.state, "xi": dynamics.increments.symbols},
        )
        equations = NormalEquations()
        widest = tile_width(grid.periods * regressors_and_target.outputs // _WIDENING)
        for first, width, wanted in tiles(range(paths), widest):
            noise = grid.chain.draw(run.stream.child("train"), first, width)
            path = grid.walk(noise)
            values = require_finite(value_function(state=path[ENDS], at=ENDS))
            rows = regressors_and_target(value=values, state=path[STARTS], xi=grid.shocks(noise), at=STARTS)
            equations.add_augmented(rows[..., wanted])
        settings = {
            "training_paths": paths,
            "basis_size": len(expanded.functions),
            "terms": len(expanded.terms),
            "hermite_degree": self._degree(grid),
        }
        return InnerControl(features, expanded, fitted_coefficients(equations, paths)), settings
