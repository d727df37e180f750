"""A Markov chain: dynamics on a time grid, run over tiles of paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.errors import NonFiniteError
from vrcli.kernels import Array, Kernel, compile_kernel, empty, filled
from vrcli.kernels.streams import Stream, draw_cost
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import Expr, Symbol


def require_finite(tile: Array) -> Array:
    """The tile, unless some of its paths are broken."""
    if not (finite := np.isfinite(tile)).all():
        raise NonFiniteError(int((~finite).reshape(-1, tile.shape[-1]).any(axis=0).sum()), tile.shape[-1])
    return tile


@dataclass(frozen=True, eq=False)
class Chain:
    """States are (variable, path) tiles and recorded paths (time, variable, path). Noise is a list with a
    (step, variable, path) tile for each group in `dynamics.noise`. As a sampler it gives each path's value.
    """

    problem: Problem
    dynamics: Dynamics
    times: Array

    @classmethod
    def uniform(cls, problem: Problem, dynamics: Dynamics, steps: int) -> "Chain":
        """With `steps` rounded up so that every averaging date is on the grid."""
        multiple = problem.model.grid_multiple
        return cls(problem, dynamics, np.linspace(0, problem.horizon, -(-steps // multiple) * multiple + 1))

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def layout(self) -> Layout:
        groups = tuple((group.law, len(group.symbols)) for group in self.dynamics.noise)
        return Layout(groups, np.diff(self.times))

    @property
    def floats_per_path(self) -> int:
        return self.layout.size + len(self.dynamics.state)

    @cached_property
    def parameters(self) -> Array:
        return np.array(self.problem.values)

    @cached_property
    def table(self) -> Array:
        """`dynamics.table` at each time. The last row, from which no step starts, repeats the one before."""
        model, step, lengths = self.problem.model, self.dynamics.step, np.diff(self.times)
        columns = [lengths, np.sqrt(lengths)]
        for dates in dict.fromkeys(f.dates for f in model.functionals if f.kind == "average"):
            position = self.times[1:] * (dates / self.problem.horizon)
            columns.append(abs(position - np.rint(position)) < 1e-9)
        if step.tabulate:
            columns.extend(step.tabulate(self.problem, self.times).T)
        by_step = np.column_stack(columns)
        return np.column_stack([self.times, np.vstack([by_step, by_step[-1]])])

    @cached_property
    def origin(self) -> Array:
        start = self.problem.start
        return np.array([evaluate(initial, start) for initial in self.dynamics.initial])

    def kernel(
        self, outputs: Sequence[Expr], *rows: Sequence[Symbol], scalars: Sequence[Sequence[Symbol]] = ()
    ) -> Kernel:
        """Takes tiles for `rows`, then `self.parameters`, rows of `self.table`, and any further `scalars`."""
        shared = (self.problem.model.parameters, self.dynamics.table, *map(tuple, scalars))
        return compile_kernel(tuple(outputs), tuple(map(tuple, rows)), shared)

    @cached_property
    def step_kernel(self) -> Kernel:
        return self.kernel(self.dynamics.updates, self.dynamics.state, *self.dynamics.noise_symbols)

    @cached_property
    def _value_kernel(self) -> Kernel:
        return self.kernel([self.dynamics.checked_value], self.dynamics.state)

    @property
    def cost_per_step(self) -> float:
        """Counted operations for one path, random numbers included."""
        return self.step_kernel.cost + sum(count * draw_cost(law) for law, count in self.layout.groups)

    def start(self, width: int) -> Array:
        return filled(self.origin, width)

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        return self.layout.draw(stream, first_path, width, steps)

    def advance(self, state: Array, noise: Sequence[Array], first_step: int = 0) -> Array:
        """Move `state`, in place, through as many steps as the noise has."""
        table = self.table[first_step : first_step + len(noise[0])]
        return self.step_kernel(state, *noise, self.parameters, table, out=state)

    def record(self, noise: Sequence[Array], state: Array | None = None, first_step: int = 0) -> Array:
        """The state before the first step and after each, from the origin unless `state` is given."""
        steps, _, width = noise[0].shape
        path = empty(steps + 1, len(self.origin), width)
        path[0] = self.origin[:, None] if state is None else state
        self.step_kernel(path[:-1], *noise, self.parameters, self.table[first_step:][:steps], out=path[1:])
        return path

    def value(self, state: Array, at: int | slice = -1) -> Array:
        """A row with the value of stopping at time number `at`, or one for each time in a slice."""
        return self._value_kernel(state, self.parameters, self.table[at])

    def __call__(self, noise: Sequence[Array]) -> Array:
        return self.value(self.advance(self.start(noise[0].shape[-1]), noise))
