"""A chain is a dynamics on a time grid, compiled to run over tiles of paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrcli.errors import ConfigError, EventError, NonFiniteError
from vrcli.kernels import Array, Kernel, compile_kernel, empty, filled
from vrcli.kernels.lookup import packed
from vrcli.kernels.streams import Stream
from vrcli.problem import TIME, Problem
from vrcli.problem.path_state import STOPPED, date_number
from vrcli.schemes import ROOT_STEP, STEP
from vrcli.schemes.draw_laws import PATH_DRAW, PATH_SEED
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, date_numbers, moved_times
from vrcli.simulation.jump_kernel import jump_kernel
from vrcli.simulation.jump_noise import leading_variables
from vrcli.simulation.jump_steps import JumpSteps
from vrcli.simulation.moment import FAULT
from vrcli.simulation.sampler import Group, Layout, keep_cached
from vrcli.simulation.survivors import Survivors, drawn_steps
from vrcli.simulation.undefined_sets import require_defined_sets
from vrcli.symbolic.algebra import evaluate
from vrcli.symbolic.functions import PERIOD_TIME, Expr, Symbol


def require_finite(tile: Array) -> Array:
    """Returns the tile, unless some of its paths are broken."""
    if not (finite := np.isfinite(tile)).all():
        raise NonFiniteError(int((~finite).reshape(-1, tile.shape[-1]).any(axis=0).sum()), tile.shape[-1])
    return tile


@dataclass(frozen=True, eq=False)
class Chain:
    """As a sampler, a chain gives each path's value of each of the problem's expectations.

    States are (variable, path) tiles, and recorded paths are (time, variable, path). Noise is a list with a
    (step, variable, path) tile for each group in `dynamics.noise`, and then one for `dynamics.start_draws`
    and the first jumps, if there are any. Where paths stop early or the horizon is open, the noise is that of
    the first `drawn_steps`, and a seed for the rest comes between the two.
    """

    problem: Problem
    dynamics: Dynamics
    times: Array

    @classmethod
    def uniform(cls, problem: Problem, dynamics: Dynamics, steps: int) -> "Chain":
        """Returns the chain on equal steps, whose number is rounded up until every date is on the grid."""
        return cls(problem, dynamics, TimeGrid.uniform(problem, steps).times)

    def at(self, problem: Problem) -> "Chain":
        """Returns the same chain for a problem that differs only in the values of its parameters."""
        if self.problem.lifetime:
            problem = problem.with_lifetime(self.problem.lifetime)
        moved = replace(self, problem=problem, times=moved_times(self.times, self.problem, problem))
        keep_cached(self, moved, "step_kernel", "_value_kernel")
        if moved.times is self.times:
            keep_cached(self, moved, "layout", "drawn_steps", "_misses_a_date", "_table_of_times")
        return moved

    def twice_as_long(self, refinement: int) -> "Chain":
        """Returns an open-ended chain with its grid repeated, or if it is exact with that many more steps."""
        problem, later = self.problem, self.times[1:]
        if self.dynamics.is_exact and not problem.repeating:
            later = np.linspace(0, problem.horizon, refinement + 1)[1:]
        times = np.append(self.times, problem.horizon + later)
        return replace(self, problem=problem.stretched(2), times=times)

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @cached_property
    def drawn_steps(self) -> int | None:
        """The number of steps whose noise is drawn in advance, or None if no others follow."""
        return drawn_steps(self.problem, self.times) if STOPPED in self.dynamics.state else None

    @cached_property
    def layout(self) -> Layout:
        groups = tuple(Group(group.law, len(group.symbols)) for group in self.dynamics.noise)
        if self.drawn_steps:
            groups += (Group(PATH_SEED, 1),)
        once = len(self.dynamics.start_draws)
        # With `exercise`, paths are moved one period at a time, and no jumps are the first.
        if self.dynamics.jumps and not self.problem.exercise:
            once += leading_variables(self.dynamics.jumps.variables, self.dynamics.jumps.leading)
        if once:
            groups += (Group(PATH_DRAW, once),)
        return Layout(groups, np.diff(self.times)[: self.drawn_steps])

    @property
    def floats_per_path(self) -> int:
        return self.layout.size + len(self.dynamics.state) + len(self.dynamics.values) - 1

    @cached_property
    def parameters(self) -> Array:
        return packed(self.problem.values)

    @cached_property
    def table(self) -> Array:
        """The values of `dynamics.table` at each time. No step starts from the last, which repeats a row."""
        step, column = self.dynamics.step, self.dynamics.table.index
        table = self._table_of_times.copy()
        for event in self.dynamics.model.events:
            for constant in event.constants:
                entries = [0.0, *(evaluate(entry, self.problem.scope.values) for entry in constant.entries)]
                numbers = table[:, column(date_number(event.schedule or 0))]
                table[:, column(constant.symbol)] = np.take(entries, numbers.astype(int))
        if step.tabulate:
            tabulated, columns = step.tabulate(self.problem, self.times), self.dynamics.columns_of_step
            table[:-1, columns], table[-1, columns] = tabulated, tabulated[-1]
        return table

    @cached_property
    def _table_of_times(self) -> Array:
        """The table with only the columns that no parameter enters."""
        lengths = np.diff(self.times)
        columns = {STEP: lengths, ROOT_STEP: np.sqrt(lengths)}
        if PERIOD_TIME in self.dynamics.table:
            columns[PERIOD_TIME] = self.problem.timeline.period_times(self.times)
        for schedule, dates in enumerate(self.problem.schedules):
            columns[date_number(schedule)] = date_numbers(self.times, dates)[1:]
        table = np.full((len(self.times), len(self.dynamics.table)), np.nan)
        for k, symbol in enumerate(self.dynamics.table):
            if symbol in columns:
                table[:-1, k], table[-1, k] = columns[symbol], columns[symbol][-1]
        table[:, self.dynamics.table.index(TIME)] = self.times
        return table

    @cached_property
    def origin(self) -> Array:
        """The state at time 0, with any draws at their medians."""
        start = self.problem.start | dict.fromkeys(self.dynamics.start_draws, 0.0)
        return np.array([evaluate(initial, start) for initial in self.dynamics.initial])

    def kernel(
        self, outputs: Sequence[Expr], *rows: Sequence[Symbol], scalars: Sequence[Sequence[Symbol]] = ()
    ) -> Kernel:
        """Returns the compiled kernel of these outputs.

        Its arguments are a tile for each of `rows`, then `self.parameters`, rows of `self.table`, and the
        values of each of `scalars`.
        """
        shared = (self.problem.model.parameters, self.dynamics.table, *map(tuple, scalars))
        return compile_kernel(tuple(outputs), tuple(map(tuple, rows)), shared)

    @cached_property
    def step_kernel(self) -> Kernel:
        return self.kernel(self.dynamics.updates, self.dynamics.state, *self.dynamics.noise_symbols)

    @cached_property
    def _value_kernel(self) -> Kernel:
        return self.kernel(self.dynamics.checked_values, self.dynamics.state)

    @property
    def cost_per_step(self) -> float:
        """The operations counted for one step of one path include those of its random numbers."""
        jumping = self.dynamics.jumps and jump_kernel(self.dynamics, self.problem.model.parameters, 0)
        return (jumping or self.step_kernel).cost + sum(
            len(symbols) * law.cost for law, symbols in self.dynamics.noise
        )

    def start(self, width: int, noise: Sequence[Array] = ()) -> Array:
        """Returns the state of that many paths at time 0. Only a random start needs their noise."""
        dynamics = self.dynamics
        if not dynamics.start_draws:
            return filled(self.origin, width)
        if len(noise) <= len(dynamics.noise):
            raise ConfigError("this method cannot start paths at random", "Use smc, mlmc or auto.")
        kernel = self.kernel(dynamics.initial, dynamics.start_draws, scalars=[self.problem.model.states])
        return kernel(
            noise[-1][0, : len(dynamics.start_draws)],
            self.parameters,
            self.table[0],
            np.array(self.problem.initial),
        )

    def draw(self, stream: Stream, first_path: int, width: int, steps: int | None = None) -> list[Array]:
        return self.layout.draw(stream, first_path, width, steps)

    def advance(self, state: Array, noise: Sequence[Array], first_step: int = 0) -> Array:
        """Moves `state`, in place, through as many steps as the noise has.

        If the noise has the seeds of the later steps, the paths go on to their ends.
        """
        noise, seeds = self.without_seeds(noise)
        self.take_steps(state, noise, first_step)
        if seeds is not None:
            Survivors([self], [state], self.layout, self.steps).finish(seeds, first_step + len(noise[0]))
        return state

    def without_seeds(self, noise: Sequence[Array]) -> tuple[list[Array], Array | None]:
        """Returns the rest of the noise, and the seeds of the later steps if it has any."""
        others, position = list(noise), len(self.dynamics.noise)
        if not self.drawn_steps or len(others) <= position:
            return others, None
        seeds = others.pop(position)[0]
        return others, seeds

    def take_steps(self, state: Array, noise: Sequence[Array], first_step: int = 0) -> Array:
        """Does what `advance` does with noise that has no seeds."""
        if self.dynamics.jumps:
            state[:] = JumpSteps(self, state, noise, first_step).take()
            return state
        table = self.table[first_step : first_step + len(noise[0])]
        return self.step_kernel(state, *noise[: len(self.dynamics.noise)], self.parameters, table, out=state)

    def record(self, noise: Sequence[Array], state: Array | None = None, first_step: int = 0) -> Array:
        """Returns the state before the first step and after each. It starts at `state` or at the origin."""
        steps, _, width = noise[0].shape
        path = empty(steps + 1, len(self.origin), width)
        path[0] = self.start(width, noise) if state is None else state
        if self.dynamics.jumps:
            run = JumpSteps(self, path[0], self.without_seeds(noise)[0], first_step)
            for step in range(steps):
                path[step + 1] = run.take(slice(step, step + 1))
            return path
        noise = noise[: len(self.dynamics.noise)]
        self.step_kernel(path[:-1], *noise, self.parameters, self.table[first_step:][:steps], out=path[1:])
        return path

    def value(self, state: Array, at: int | slice = -1) -> Array:
        """Returns the values of paths that end at time number `at`, or at each time of a slice."""
        self.require_no_fault(state)
        return self._value_kernel(state, self.parameters, self.table[at])

    def require_no_fault(self, state: Array) -> None:
        if self.dynamics.faults and (fault := state[..., self.dynamics.state.index(FAULT), :].max()) > 0:
            raise EventError(*self.dynamics.faults[int(fault) - 1])
        if self.dynamics.scheme.weak_order == np.inf:
            require_defined_sets(self.dynamics.model, state)

    @cached_property
    def _misses_a_date(self) -> bool:
        schedules = self.problem.schedules
        return any(np.count_nonzero(date_numbers(self.times, dates)) < len(dates) for dates in schedules)

    def __call__(self, noise: Sequence[Array]) -> Array:
        if self._misses_a_date:
            raise ConfigError("this method's time grid misses one of the dates", "Use smc, mlmc or auto.")
        return self.value(self.advance(self.start(noise[0].shape[-1], noise), noise))
