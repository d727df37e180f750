"""The steps between exercise dates are chosen from how refinements move the value of one fixed policy.

A policy that is nearly optimal on one grid is nearly so on the next, so its value moves as the price does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.bias import BiasController, BiasEvidence
from vrcli.adaptation.hierarchy import CORRECTION, FINE, TRUSTED_STEPS, require_reachable
from vrcli.adaptation.pilots import retrying_on_finer_grids, stable_grid
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.training import FIRST_PATHS, LOWER_PER_OUTER, first_outer_paths, train
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.regression.basis import Basis
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.sampler import Layout
from vrcli.simulation.sampling import Sampling


class ChosenGrid(NamedTuple):
    """A grid comes with its bias, and with the corrections that showed it."""

    grid: ExerciseGrid
    bias: float
    evidence: BiasEvidence | None = None


def with_small_bias(run: Run, grid: ExerciseGrid, share: float) -> ChosenGrid:
    """Returns the coarsest refinement of the grid whose bias is at most share·ε, and that bias."""
    if grid.dynamics.is_exact:
        return ChosenGrid(grid, 0.0)
    longest_period = float(np.diff(grid.nodes).max())
    stable = _steps_no_longer_than(stable_grid(run, grid.dynamics).longest_step, longest_period)
    trusted = _steps_no_longer_than(run.problem.horizon / TRUSTED_STEPS, longest_period)

    def attempt(refinement: int) -> ChosenGrid:
        coarsest = replace(grid, steps=stable * refinement)
        policy = train(run, replace(grid, steps=max(coarsest.steps, trusted)), Basis(), 2 * FIRST_PATHS)
        hierarchy = _PolicyHierarchy(policy, coarsest, trusted)
        paths = LOWER_PER_OUTER * first_outer_paths(run, coarsest)
        controller = BiasController(run, hierarchy, Sampling(), paths)
        level, bias = controller.choose_level(share)
        return ChosenGrid(hierarchy.grid(level), float(bias[0]), controller.evidence(level))

    return retrying_on_finer_grids(attempt)


def _steps_no_longer_than(step: float, period: float) -> int:
    return max(math.ceil(period / step - 1e-9), 1)


@dataclass(frozen=True, eq=False)
class _PolicyHierarchy:
    """Level l is the policy's value with 2^l times as many steps between the dates as `coarsest` has."""

    policy: Policy
    coarsest: ExerciseGrid
    trusted_steps: int
    refinement: int = 2

    @property
    def orders(self) -> Array:
        return np.array(self.coarsest.dynamics.weak_orders)

    def grid(self, level: float) -> ExerciseGrid:
        steps = math.ceil(self.coarsest.steps * self.refinement**level)
        require_reachable(steps * self.coarsest.periods)
        return replace(self.coarsest, steps=steps)

    def correction(self, level: int) -> "_Correction":
        return _Correction(Rollout(self.policy, self.grid(level - 1)), Rollout(self.policy, self.grid(level)))

    def is_trusted(self, level: int) -> bool:
        return bool(self.coarsest.steps * self.refinement**level >= self.trusted_steps)


@dataclass(frozen=True, eq=False)
class _Correction:
    """This sampler gives what halving every step adds to the policy's cash flow, on one Brownian path."""

    coarse: Rollout
    fine: Rollout
    quantities = (CORRECTION, FINE)

    def at(self, problem: Problem) -> "_Correction":
        return _Correction(self.coarse.at(problem), self.fine.at(problem))

    @cached_property
    def _coupled(self) -> Coupled:
        weights = np.array([[-1.0, 1.0], [0.0, 1.0]])
        return Coupled((self.coarse.grid.chain, self.fine.grid.chain), weights, self.quantities)

    @property
    def layout(self) -> Layout:
        return self._coupled.layout

    @property
    def floats_per_path(self) -> int:
        return self.fine.floats_per_path

    def __call__(self, noise: Sequence[Array]) -> Array:
        rollouts = enumerate((self.coarse, self.fine))
        return self._coupled.combined([rollout(self._coupled.noise_for(k, noise)) for k, rollout in rollouts])
