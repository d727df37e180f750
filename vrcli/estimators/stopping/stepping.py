"""The steps between exercise dates are chosen from how refinements move the value of one fixed policy.

A policy that is nearly optimal on one grid is nearly so on the next, so its value moves as the price does.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.bias import BiasController, BiasEvidence
from vrcli.adaptation.hierarchy import (
    Combination,
    correction_quantities,
    require_reachable,
    weights_by_factor,
)
from vrcli.adaptation.pilots import stable_grid
from vrcli.adaptation.retries import on_fine_enough_grids
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.training import FIRST_PATHS, LOWER_PER_OUTER, first_outer_paths, train
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.regression.basis import Basis
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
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

    def attempt(run: Run, refinement: int) -> ChosenGrid:
        trusted = _steps_no_longer_than(run.problem.horizon / run.trusted_steps, longest_period)
        coarsest = replace(grid, steps=stable * refinement)
        policy = train(run, replace(grid, steps=max(coarsest.steps, trusted)), Basis(), 2 * FIRST_PATHS)
        hierarchy = _PolicyHierarchy(policy, coarsest)
        paths = LOWER_PER_OUTER * first_outer_paths(run, coarsest)
        controller = BiasController(run, hierarchy, Sampling(), paths)
        level, bias = controller.choose_level(share)
        return ChosenGrid(hierarchy.grid(level), float(bias[0]), controller.evidence(level))

    return on_fine_enough_grids(run, attempt)


def _steps_no_longer_than(step: float, period: float) -> int:
    return max(math.ceil(period / step - 1e-9), 1)


@dataclass(frozen=True, eq=False)
class _PolicyHierarchy:
    """Level l is the policy's value with 2^l times as many steps between the dates as `coarsest` has."""

    policy: Policy
    coarsest: ExerciseGrid
    refinement: int = 2

    @property
    def dynamics(self) -> Dynamics:
        return self.coarsest.dynamics

    @property
    def orders(self) -> Array:
        return np.array(self.coarsest.dynamics.weak_orders)

    def grid(self, level: float) -> ExerciseGrid:
        steps = math.ceil(self.coarsest.steps * self.refinement**level)
        require_reachable(steps * self.coarsest.periods)
        return replace(self.coarsest, steps=steps)

    def correction(self, level: int) -> "_CoupledRollouts":
        return self.coupled(level - 1, correction_quantities(self.refinement))

    def coupled(self, level: int, quantities: Mapping[str, Combination]) -> "_CoupledRollouts":
        grid, (factors, weights) = self.grid(level), weights_by_factor(quantities)
        require_reachable(self.steps(level) * factors[-1])
        rollouts = (Rollout(self.policy, replace(grid, steps=grid.steps * factor)) for factor in factors)
        return _CoupledRollouts(tuple(rollouts), weights, tuple(quantities))

    def chain(self, level: int) -> Chain:
        return self.grid(level).chain

    def steps(self, level: int) -> int:
        return self.grid(level).time_grid.steps

    def resolution(self, level: int) -> float:
        return float(self.coarsest.time_grid.resolution * self.refinement**level)


@dataclass(frozen=True, eq=False)
class _CoupledRollouts:
    """This sampler combines the policy's cash flows on ever finer grids, on one Brownian path."""

    rollouts: tuple[Rollout, ...]
    weights: Array
    quantities: tuple[str, ...]

    def at(self, problem: Problem) -> "_CoupledRollouts":
        return replace(self, rollouts=tuple(rollout.at(problem) for rollout in self.rollouts))

    @cached_property
    def _coupled(self) -> Coupled:
        return Coupled(tuple(rollout.grid.chain for rollout in self.rollouts), self.weights, self.quantities)

    @property
    def layout(self) -> Layout:
        return self._coupled.layout

    @property
    def floats_per_path(self) -> int:
        return self.rollouts[-1].floats_per_path

    def __call__(self, noise: Sequence[Array]) -> Array:
        rollouts = enumerate(self.rollouts)
        return self._coupled.combined([rollout(self._coupled.noise_for(k, noise)) for k, rollout in rollouts])
