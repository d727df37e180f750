"""A hierarchy is a sequence of ever finer discretisations of one problem, numbered by level from 0."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from vrcli import limits
from vrcli.errors import RunError
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import AntitheticCoupling, Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import Sampler

CORRECTION, FINE = "correction", "fine"

Combination = Mapping[int, float]
"""The weights of the grids that an estimator combines, by the factor by which each refines the first."""


class Hierarchy(Protocol):
    """Each level is finer than the one before by the factor `refinement`."""

    @property
    def refinement(self) -> int: ...

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def orders(self) -> Array:
        """The weak order that theory gives each of the problem's expectations."""

    def correction(self, level: int) -> Sampler:
        """Returns a sampler of the level's value P_l as FINE, and of P_l − P_(l−1) as CORRECTION."""

    def coupled(self, level: int, quantities: Mapping[str, Combination]) -> Sampler:
        """Returns a sampler of each named combination of refinements of the level, on one Brownian path."""

    def chain(self, level: int) -> Chain: ...

    def steps(self, level: int) -> int: ...

    def resolution(self, level: int) -> float:
        """Returns the horizon over the longest step of the level's finest grid."""


@dataclass(frozen=True, eq=False)
class GridHierarchy:
    """Level l is the dynamics on the `coarsest` grid refined by refinement^l, or a combination of such grids.

    `combined_order` is the weak order of a combination that extrapolates. `antithetic` asks for the coupling
    of Giles and Szpruch. `wrapper` turns each sampler into another of the same mean, as importance sampling
    does.
    """

    problem: Problem
    dynamics: Dynamics
    coarsest: TimeGrid
    refinement: int = 2
    antithetic: bool = False
    combination: Combination = field(default_factory=lambda: {1: 1.0})
    combined_order: float | None = None
    wrapper: Callable[[Sampler], Sampler] | None = None

    @property
    def orders(self) -> Array:
        orders = np.array(self.dynamics.weak_orders, float)
        return orders if self.combined_order is None else np.maximum(orders, self.combined_order)

    def grid(self, level: float) -> TimeGrid:
        """Returns the grid of a level, or one between two levels."""
        factor = float(self.refinement) ** level
        require_reachable(self.coarsest.steps * factor * max(self.combination))
        return self.coarsest.refined(factor)

    def steps(self, level: int) -> int:
        return int(self.coarsest.steps * self.refinement**level)

    def chain(self, level: int) -> Chain:
        return Chain(self.problem, self.dynamics, self.grid(level).times)

    def base(self, level: int) -> Sampler:
        """Returns a sampler of the level's own value."""
        return self._wrapped(self.chain(level))

    def correction(self, level: int) -> Sampler:
        coupled = self._coupled(level - 1, correction_quantities(self.refinement))
        return self._wrapped(AntitheticCoupling(coupled) if self.antithetic else coupled)

    def coupled(self, level: int, quantities: Mapping[str, Combination]) -> Sampler:
        return self._wrapped(self._coupled(level, quantities))

    def _coupled(self, level: int, quantities: Mapping[str, Combination]) -> Coupled:
        by_grid = {name: _composed(each, self.combination) for name, each in quantities.items()}
        return coupled_grids(self.problem, self.dynamics, self.grid(level), by_grid)

    def _wrapped(self, sampler: Sampler) -> Sampler:
        return self.wrapper(sampler) if self.wrapper else sampler

    def resolution(self, level: int) -> float:
        return float(self.coarsest.resolution * self.refinement**level * max(self.combination))


def correction_quantities(refinement: int) -> dict[str, Combination]:
    """Returns the combinations of a level and its refinement that a correction samples."""
    return {CORRECTION: {refinement: 1.0, 1: -1.0}, FINE: {refinement: 1.0}}


def _composed(outer: Combination, inner: Combination) -> Combination:
    """Returns an outer combination of levels in terms of grids, where a level is the inner combination."""
    weights: dict[int, float] = defaultdict(float)
    for (first, one), (second, other) in itertools.product(outer.items(), inner.items()):
        weights[first * second] += one * other
    return weights


def coupled_grids(
    problem: Problem, dynamics: Dynamics, grid: TimeGrid, quantities: Mapping[str, Combination]
) -> Coupled:
    """Returns a sampler of each named combination of refinements of the grid, on one Brownian path."""
    factors, weights = weights_by_factor(quantities)
    require_reachable(grid.steps * factors[-1])
    chains = tuple(Chain(problem, dynamics, grid.refined(factor).times) for factor in factors)
    return Coupled(chains, weights, tuple(quantities))


def weights_by_factor(quantities: Mapping[str, Combination]) -> tuple[list[int], Array]:
    """Returns the factors that the combinations use, in order, and their weights by (quantity, factor)."""
    factors = sorted(set().union(*quantities.values()))
    return factors, np.array([[row.get(factor, 0.0) for factor in factors] for row in quantities.values()])


def require_reachable(steps: float) -> None:
    if steps > limits.STEPS:
        raise RunError(
            f"the bias needs more than the limit of {limits.STEPS:,} steps. "
            "Ask for less accuracy, or use a scheme of higher order."
        )
