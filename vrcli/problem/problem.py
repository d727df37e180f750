"""A problem is a model with its numbers: parameter values, initial values, the horizon and the dates."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from vrcli.errors import ConfigError
from vrcli.problem.bindings import Bindings, symbol_named
from vrcli.problem.clocks import clocks
from vrcli.problem.feller import with_approaches
from vrcli.problem.implied_edges import with_edges
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.random_starts import extremes
from vrcli.problem.tables import changes_to_tables, entry_named, tables_in
from vrcli.problem.timeline import Timeline, timeline_of
from vrcli.problem.walls import require_draws_inside, require_inside
from vrcli.symbolic.algebra import digest
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.scope import Scope
from vrcli.symbolic.tables import Table


class Lifetime(NamedTuple):
    """These are rough figures for the time τ that a path runs: E τ, and E τ²/E τ, which weighs long paths."""

    mean: float
    weighted_mean: float


@dataclass(frozen=True, eq=False)
class Problem:
    """A payoff's value is E[D(T) payoff + ∫ D source dt], or its optimal stopping version with `exercise`.

    `scope` reads further text of the user's, such as a basis, in the problem's own names. `schedules` holds
    the increasing dates of the model's events. `warnings` are about how the config was read.

    An open-ended problem (`horizon: inf`) runs each path until it stops. Its `horizon` is the length of a
    stretch of time whose grid is used again and again, and so are the schedules numbered in `repeating`.
    `lifetime` is what a pilot has seen of paths that can stop. It changes the cost, and never the answer.
    """

    model: Model
    scope: Scope
    initial: tuple[float, ...]
    horizon: float
    exercise: tuple[float, ...] = ()
    driver_names: tuple[str, ...] = ()
    schedules: tuple[tuple[float, ...], ...] = ()
    warnings: tuple[str, ...] = ()
    bindings: Bindings = field(default_factory=Bindings)
    is_open_ended: bool = False
    repeating: tuple[int, ...] = ()
    wrt: tuple[tuple[str, ...], ...] = ()
    """The derivatives that are asked for, each as the names of its one or two inputs."""
    lifetime: Lifetime | None = None

    def with_values(self, changes: Mapping[str | Symbol, float]) -> "Problem":
        """Returns the problem with the same model at other values of some parameters or initial values.

        A change is followed into derived parameters, initial values, the horizon and the correlation. One
        that would alter the model or its dates is a ConfigError; see `free` in `build_problem`.
        """
        values = self._values_with_initial
        by_symbol, numbers = changes_to_tables(changes, values)
        by_symbol |= {symbol_named(name, values): float(value) for name, value in numbers.items()}
        self._refuse_random(by_symbol)
        bindings, values = self.bindings.moved(values, by_symbol)
        if values[HORIZON] <= 0:
            raise ConfigError(f"the horizon must be positive, not {values[HORIZON]:g}")
        require_inside(self.model.walls, values)
        initial = tuple(values.pop(x) for x in self.model.states)
        scope, random = replace(self.scope, values=values), dict(self.model.random_starts)
        require_draws_inside(self.model.walls, random, scope)
        for x, start in zip(self.model.states, initial, strict=True):
            if x in self.model.nonnegative and (extremes(random[x], scope)[0] if x in random else start) < 0:
                raise ConfigError(f"{x} is listed as nonnegative but starts below zero")
        return replace(self, scope=scope, initial=initial, horizon=values[HORIZON], bindings=bindings)

    def with_own_edges(self) -> "Problem":
        """Returns the problem after `with_values`, with a new model if its states now have other edges."""
        model = with_approaches(with_edges(self.model, self.scope, self.initial), self.start)
        return self if model is self.model else replace(self, model=model)

    def slopes(self, name: str | Symbol) -> dict[Symbol, float]:
        """Returns the derivative in one input of each parameter and initial value that follows it.

        For an entry of a table, the table's symbol has the slope 1, along `Table.unit` of the entry.
        """
        values = self._values_with_initial
        if found := entry_named(name, self.tables):
            table, entry = found
            values[table.symbol.tangent] = table.unit(entry)
            return self.bindings.slopes(values, table.symbol)
        self._refuse_random([symbol := symbol_named(name, values)])
        return self.bindings.slopes(values, symbol)

    def _refuse_random(self, varied: Collection[Symbol]) -> None:
        for symbol, _ in self.model.random_starts:
            if symbol in varied:
                fix = "Name a number in its draw under `parameters`, and vary that."
                raise ConfigError(f"'{symbol}' is drawn for each path, so it has no value to vary", fix)

    def with_centres(self, centres: Sequence[float]) -> "Problem":
        """Returns the problem with these values of the model's centres, which change none of its outputs."""
        values = dict(zip((centre.symbol for centre in self.model.centres), centres, strict=True))
        return replace(self, scope=replace(self.scope, values={**self.scope.values, **values}))

    def with_lifetime(self, lifetime: Lifetime) -> "Problem":
        """Returns the problem with this lifetime, which is also its stretch if it is open-ended."""
        problem = replace(self, lifetime=lifetime)
        if not self.is_open_ended:
            return problem
        factor = lifetime.weighted_mean / self.horizon
        return problem.stretched(math.ceil(factor) if any(self.dates) else factor)

    def with_whole_paths(self) -> "Problem":
        """Returns the problem with an infinite mean lifetime, so that stopped paths are never dropped.

        That is for a method that needs the noise of every step.
        """
        return replace(self, lifetime=self.lifetime._replace(mean=math.inf)) if self.lifetime else self

    def stretched(self, factor: float) -> "Problem":
        """Returns an open-ended problem with a longer stretch. With dates, the factor is a whole number."""
        horizon, schedules = self.horizon * factor, list(self.schedules)
        for number in set(self.repeating):
            dates = schedules[number]
            schedules[number] = tuple(k * self.horizon + t for k in range(int(factor)) for t in dates)
        scope = replace(self.scope, values={**self.scope.values, HORIZON: horizon})
        return replace(self, scope=scope, horizon=horizon, schedules=tuple(schedules))

    @property
    def tables(self) -> dict[str, Table]:
        return tables_in(self.scope.values)

    @property
    def _values_with_initial(self) -> dict[Symbol, Any]:
        return {**self.scope.values, **dict(zip(self.model.states, self.initial, strict=True))}

    @cached_property
    def values(self) -> tuple[float, ...]:
        """The values of `model.parameters`. That of a table is the `Table`, so kernels take them `packed`."""
        return tuple(self.scope.values[parameter] for parameter in self.model.parameters)

    @property
    def start(self) -> dict[Symbol, float]:
        """The parameters, the time and the SDE's states at time 0."""
        return {**self.scope.values, TIME: 0.0, **dict(zip(self.model.states, self.initial, strict=True))}

    @cached_property
    def dates(self) -> tuple[float, ...]:
        """Every date of an event or of exercise, in order."""
        return tuple(sorted({*self.exercise, *(date for dates in self.schedules for date in dates)}))

    @cached_property
    def timeline(self) -> Timeline:
        """The times at which equations or boundaries switch, and those that show their short features."""
        states = dict.fromkeys(self.model.markov_state, 0.0) | dict(
            zip(self.model.states, self.initial, strict=True)
        )
        return timeline_of(self.model.followed, self.scope.values, states, self.horizon, clocks(self.model))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the mathematics, whatever its spelling and whichever parameters go unused."""
        model = self.model
        exprs = (
            model.states,
            model.nonnegative,
            model.rates,
            *model.factor,
            *model.random_starts,
            *((carried.symbol, carried.initial) for carried in model.path_states),
            *(event.assignments for event in model.events),
            *(event.expressions for event in model.own_events),
            *(each.entries for event in model.own_events for each in event.constants),
            *((wall.state, wall.level, wall.side) for wall in model.walls),
            *((each.symbol, each.integrand) for each in model.expectations),
            *(output.formula for output in model.outputs),
        )
        rest = (
            (self.initial, self.horizon, self.exercise),
            [carried.extremum and carried.extremum.side for carried in model.path_states],
            [self.schedules[event.schedule] for event in model.events if event.schedule is not None],
            [each.is_payoff for each in model.expectations],
            [output.name for output in model.outputs],
        )
        kinds: list[object] = [
            (each.is_continuous, each.rate is None, each.stops) for each in model.own_events
        ]
        kinds += [(each.number, each.repeat) for each in model.own_events if each.repeat is not None]
        if self.is_open_ended:
            return digest(exprs, self.scope.values, repr((rest, kinds, self.repeating)))
        return digest(exprs, self.scope.values, repr((rest, kinds) if kinds else rest))
