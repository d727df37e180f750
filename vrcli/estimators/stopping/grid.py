"""An exercise grid moves paths from node to node. Its nodes are the exercise dates and mandatory times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrcli.errors import UnfitPlan
from vrcli.estimators.stopping.symmetry import Classes, interchangeable, ordering
from vrcli.kernels import Array, empty
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, mandatory_times, merged, resolving_times
from vrcli.simulation.named_kernel import NamedKernel


@dataclass(frozen=True, eq=False)
class ExerciseGrid:
    """Each period between two nodes has `steps` equal steps, and the grid ends at the last exercise date.

    The states in each of `classes` are exchangeable, and at a node they are sorted.
    """

    problem: Problem
    dynamics: Dynamics
    steps: int
    classes: Classes = ()

    @cached_property
    def time_grid(self) -> TimeGrid:
        needed = mandatory_times if self.dynamics.is_exact else resolving_times
        nodes = merged(np.unique([0.0, *self.problem.exercise]), needed(self.problem))
        return TimeGrid.by_period(nodes, self.steps)

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.problem, self.dynamics, self.time_grid.times)

    def at(self, problem: Problem) -> "ExerciseGrid":
        """Returns the same grid for other values of the parameters."""
        moved = replace(self, problem=problem)
        if not np.array_equal(moved.is_date, self.is_date):
            raise UnfitPlan("the equations switch at other times")
        if self.classes:
            alike = [set(group) for group in interchangeable(problem.model, problem.values)]
            if not all(any(group.issuperset(old) for group in alike) for old in self.classes):
                raise UnfitPlan("the policy sorts states that are no longer interchangeable")
        return moved

    @property
    def nodes(self) -> Array:
        return self.time_grid.nodes

    @property
    def periods(self) -> int:
        return len(self.nodes) - 1

    @cached_property
    def is_date(self) -> Array:
        """This is 1 at each node that is an exercise date, and 0 at the others."""
        return np.isin(self.nodes, self.problem.exercise).astype(float)

    @property
    def rows(self) -> int:
        """The number of variables in a path's state."""
        return len(self.dynamics.state)

    @property
    def motions(self) -> int:
        """The number of independent Brownian motions."""
        return len(self.dynamics.increments.symbols)

    @property
    def floats_per_path(self) -> int:
        """A path holds its noise, and its state at every node."""
        return self.chain.layout.size + len(self.nodes) * self.rows

    def start(self, width: int) -> Array:
        """Returns a tile of that many paths at time 0."""
        return self._sorted(self.chain.start(width))

    def shocks(self, noise: Sequence[Array]) -> Array:
        """Returns ξ, each period's Brownian increment scaled to variance 1, as (period, motion, path)."""
        increments = noise[self.dynamics.noise.index(self.dynamics.increments)]
        if self.steps == 1:
            return increments
        charge(increments.size)
        periods = len(increments) // self.steps
        total: Array = increments.reshape(periods, self.steps, *increments.shape[1:]).sum(axis=1)
        return total / math.sqrt(self.steps)

    def cross(self, state: Array, noise: Sequence[Array], period: int) -> Array:
        """Moves `state`, in place, through one period, given the noise of that period alone."""
        return self._sorted(self.chain.advance(state, noise, first_step=period * self.steps))

    def cross_each(self, states: Array, noise: Sequence[Array]) -> Array:
        """Returns the states at each period's end, from (period, variable, path) states at its start."""
        ends = empty(*states.shape)
        if self.dynamics.jumps:
            ends[:] = states
            for period, state in enumerate(ends):
                self.cross(state, [tile[period * self.steps :][: self.steps] for tile in noise], period)
            return ends
        for k in range(self.steps):
            kth_steps = slice(k, self.chain.steps, self.steps)
            states = self._step(
                state=states, noise=[tile[kth_steps] for tile in noise], at=kth_steps, out=ends
            )
        return self._sorted(ends)

    def walk(self, noise: Sequence[Array]) -> Array:
        """Returns the (node, variable, path) states of paths that start at time 0."""
        if self.steps == 1 and not self.classes and not self.dynamics.jumps:
            path = self.chain.record(noise)
        else:
            path = self._walk_by_period(noise)
        self.chain.require_no_fault(path[-1])
        return path

    def _walk_by_period(self, noise: Sequence[Array]) -> Array:
        path = empty(len(self.nodes), self.rows, noise[0].shape[-1])
        path[0] = self.start(path.shape[-1])
        for period in range(self.periods):
            path[period + 1] = path[period]
            steps = slice(period * self.steps, (period + 1) * self.steps)
            self.cross(path[period + 1], [tile[steps] for tile in noise], period)
        return path

    @cached_property
    def _step(self) -> NamedKernel:
        dynamics = self.dynamics
        return NamedKernel(self.chain, dynamics.updates, tiles={"state": dynamics.state}, uses_noise=True)

    def _sorted(self, states: Array) -> Array:
        return ordering(self.classes, self.rows)(states, out=states) if self.classes else states
