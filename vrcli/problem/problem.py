"""A problem is a model with its numbers: parameter values, initial values, the horizon and the dates."""

from dataclasses import dataclass
from functools import cached_property

from vrcli.problem.model import TIME, Model
from vrcli.symbolic.algebra import digest
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.scope import Scope


@dataclass(frozen=True, eq=False)
class Problem:
    """A payoff's value is E[D(T) payoff + ∫ D source dt], or its optimal stopping version with `exercise`.

    `scope` reads further text of the user's, such as a basis, in the problem's own names. `schedules` holds
    the increasing dates of the model's events. `warnings` are about how the config was read.
    """

    model: Model
    scope: Scope
    initial: tuple[float, ...]
    horizon: float
    exercise: tuple[float, ...] = ()
    driver_names: tuple[str, ...] = ()
    schedules: tuple[tuple[float, ...], ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def values(self) -> tuple[float, ...]:
        """The values of `model.parameters`."""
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
    def fingerprint(self) -> str:
        """A digest of the mathematics, whatever its spelling and whichever parameters go unused."""
        model = self.model
        exprs = (
            model.states,
            model.nonnegative,
            model.rates,
            *model.factor,
            *((carried.symbol, carried.initial) for carried in model.path_states),
            *(event.assignments for event in model.events),
            *((each.symbol, each.integrand) for each in model.expectations),
            *(output.formula for output in model.outputs),
        )
        rest = (
            (self.initial, self.horizon, self.exercise),
            [carried.extremum and carried.extremum.side for carried in model.path_states],
            [self.schedules[event.schedule] for event in model.events],
            [each.is_payoff for each in model.expectations],
            [output.name for output in model.outputs],
        )
        return digest(exprs, self.scope.values, repr(rest))
