"""A time grid through the exercise dates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.estimators.stopping.symmetry import Classes, ordering
from vrcli.kernels import Array, empty
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, mandatory_times, merged


def node_times(problem: Problem) -> Array:
    """Returns the times that are on every grid, up to the last date of exercise."""
    return merged(np.unique([0.0, *problem.exercise]), mandatory_times(problem))


@dataclass(frozen=True, eq=False)
class ExerciseGrid:
    """Nodes with `steps` equal steps in each period between them. At a node, each of `classes` is ordered.

    A period's `shock` is its Brownian increment, scaled to variance 1.
    """

    problem: Problem
    dynamics: Dynamics
    steps: int
    classes: Classes = ()

    @cached_property
    def nodes(self) -> Array:
        return node_times(self.problem)

    @property
    def periods(self) -> int:
        return len(self.nodes) - 1

    @cached_property
    def is_date(self) -> Array:
        return np.isin(self.nodes, self.problem.exercise).astype(float)

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.problem, self.dynamics, TimeGrid.by_period(self.nodes, self.steps).times)

    @property
    def rows(self) -> int:
        return len(self.dynamics.state)

    @property
    def motions(self) -> int:
        return len(self.dynamics.noise[0].symbols)

    @property
    def floats_per_path(self) -> int:
        return self.chain.layout.size + len(self.nodes) * self.rows

    def _order(self, states: Array) -> Array:
        return ordering(self.classes, self.rows)(states, out=states) if self.classes else states

    def start(self, width: int) -> Array:
        return self._order(self.chain.start(width))

    def shocks(self, noise: Sequence[Array]) -> Array:
        """(period, motion, path), from the noise of whole periods."""
        if self.steps == 1:
            return noise[0]
        charge(noise[0].size)
        periods = len(noise[0]) // self.steps
        total: Array = noise[0].reshape(periods, self.steps, *noise[0].shape[1:]).sum(axis=1)
        return total / math.sqrt(self.steps)

    def cross(self, state: Array, noise: Sequence[Array], period: int) -> Array:
        """Move `state`, in place, through one period."""
        return self._order(self.chain.advance(state, noise, period * self.steps))

    def cross_each(self, states: Array, noise: Sequence[Array]) -> Array:
        """Where one period takes the states at the start of each."""
        chain, out = self.chain, empty(*states.shape)
        for k in range(self.steps):
            own = [tile[k :: self.steps] for tile in noise]
            states = chain.step_kernel(
                states, *own, chain.parameters, chain.table[k : -1 : self.steps], out=out
            )
        return self._order(out)

    def walk(self, noise: Sequence[Array]) -> Array:
        """The (node, variable, path) states from the origin."""
        if self.steps == 1 and not self.classes:
            return self.chain.record(noise)
        path = empty(len(self.nodes), self.rows, noise[0].shape[-1])
        path[0] = self.start(path.shape[-1])
        for period in range(self.periods):
            path[period + 1] = path[period]
            own = slice(period * self.steps, (period + 1) * self.steps)
            self.cross(path[period + 1], [tile[own] for tile in noise], period)
        return path
