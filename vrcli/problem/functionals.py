"""This module turns path functionals (integrals, averages, extrema, values at dates) into path state."""

import bisect
import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.problem.model import Model
from vrcli.problem.path_state import Event, Extremum, PathState, date_number
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, extent, has_functional, nodes, substitute
from vrcli.symbolic.dates import SAME_DATE
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.printing import show

# This stands for ∞ in comparisons, and keeps the algebra finite. It is never averaged: its square overflows.
_INFINITE = fn.number(1e300)


class Schedule(NamedTuple):
    """These are the dates of events. Under `horizon: inf`, those that come from `every` repeat for ever."""

    times: tuple[float, ...]
    repeats: bool


class PathMemory:
    """This collects the path state, events and schedules that the outputs and events of one problem need.

    Each distinct functional gets one variable, and inner functionals come before outer ones.
    """

    def __init__(self, horizon: float, exercise: Sequence[float], is_open_ended: bool = False) -> None:
        self.horizon, self.exercise, self.is_open_ended = horizon, exercise, is_open_ended
        self.has_events = False
        self._passed: dict[float, Symbol] = {}
        self.path_states: list[PathState] = []
        self.events: list[Event] = []
        self.schedules: dict[Schedule, int] = {}
        self._dates = sorted({0.0, *exercise, horizon})
        self._lowered: dict[Expr, Expr] = {}

    def lowered(self, expr: Expr) -> Expr:
        """Returns an output's expression with a variable in place of each functional."""
        if self.exercise:
            self._require_known(expr, self.exercise[0], "the payoff can be exercised")
        return self._lower(expr)

    def in_event(self, expr: Expr, first: float, may_be_early: bool = False) -> Expr:
        """Returns the expression as it is seen by an event that can fire from the time `first` on.

        Events come before the observations of their moment. Until then a value at a date is the present one,
        and an extremum on dates is ∓∞. With `may_be_early`, the event itself waits for such a date.
        """
        seen = {}
        for functional in _outermost_functionals(expr):
            if isinstance(functional, fn.at_date) and not may_be_early:
                self._require_known(functional, first, "the event can fire")
            seen[functional] = value = self._lower(functional)
            if len(functional.args) == 1 or isinstance(functional, fn.average):
                continue
            date = _first_use(functional)
            if isinstance(functional, fn.at_date):
                before = self._lower(functional.args[0])
            else:
                before = -_INFINITE if isinstance(functional, fn.running_max) else _INFINITE
            if first <= date + SAME_DATE * self.horizon and before != value:
                seen[functional] = fn.where(self._has_passed(date), value, before)
        return substitute(expr, seen)

    def _has_passed(self, date: float) -> Symbol:
        """Returns the path state that turns from 0 to 1 with the observations of that date."""
        if date not in self._passed:
            self._passed[date] = symbol = internal("passed", len(self._passed))
            self.path_states.append(PathState(symbol, written=fn.less(fn.number(date), fn.TIME)))
            self._assign(self.merged([date]), symbol, fn.ONE)
        return self._passed[date]

    def _lower(self, expr: Expr) -> Expr:
        if not has_functional(expr):
            return expr
        if expr not in self._lowered:
            if isinstance(expr, fn.PathFunctional):
                self._require_known(expr.args[0], _first_use(expr), f"{_shown(expr)} needs it")
                self._lowered[expr] = self._carry(expr.func(*map(self._lower, expr.args)))
            else:
                self._lowered[expr] = expr.func(*map(self._lower, expr.args))
        return self._lowered[expr]

    def _require_known(self, expr: Expr, time: float, use: str) -> None:
        for inner in _outermost_functionals(expr):
            if (known := _known_from(inner)) > time + SAME_DATE * self.horizon:
                raise ConfigError(
                    f"{_shown(inner)} is not known until t = {known:.10g}, but {use} from t = {time:.10g}",
                    "A path cannot look into its future: use a value only from its date on.",
                )

    def _carry(self, written: Expr) -> Expr:
        """Adds the variable for a functional that has none inside it, and returns its value."""
        argument, *dates = written.args
        times = self.merged(dates[0].times) if dates else ()
        if self.is_open_ended and any(times):
            fix = "Record the value in a state of its own, with an event such as {at: 1, set: {S1: S}}."
            raise ConfigError(f"{_shown(written)} has dates, which need a finite horizon", fix)
        if isinstance(written, fn.at_date) and times == (self.horizon,):
            return argument
        if len(self.path_states) >= limits.DIMENSION:
            raise ConfigError(f"the outputs are over the limit of {limits.DIMENSION} path functionals")
        symbol = internal(type(written).__name__, len(self.path_states))
        if isinstance(written, fn.integral):
            carried = PathState(symbol, rate=argument, written=written)
        elif isinstance(written, fn.average):
            carried = PathState(symbol, written=written)
            self._assign(times, symbol, symbol + argument / len(times))
        elif isinstance(written, fn.at_date):
            carried = PathState(symbol, initial=argument, written=written)
            # The initial value comes before the events and the observations of time 0.
            may_change = self.has_events or depends(argument, [each.symbol for each in self.path_states])
            if times != (0.0,) or may_change:
                self._assign(times, symbol, argument)
        elif times:
            # It starts at its argument and not at ±∞, so that the state is always finite.
            carried = PathState(symbol, initial=argument, written=written)
            further = fn.maximum if isinstance(written, fn.running_max) else fn.minimum
            is_first = fn.equal(date_number(self.schedule(times)), fn.ONE)
            self._assign(times, symbol, fn.where(is_first, argument, further(symbol, argument)))
        else:
            extremum = Extremum(side=1 if isinstance(written, fn.running_max) else -1, watched=argument)
            carried = PathState(symbol, initial=argument, extremum=extremum, written=written)
        self.path_states.append(carried)
        return symbol

    def _assign(self, times: tuple[float, ...], symbol: Symbol, value: Expr) -> None:
        self.events.append(
            Event(self.schedule(times), ((symbol, value),), at_start=times[0] == 0, is_observation=True)
        )

    def schedule(self, times: tuple[float, ...], repeats: bool = False) -> int:
        """Returns the number of these dates, which events share."""
        return self.schedules.setdefault(Schedule(times, repeats), len(self.schedules))

    def merged(self, times: Sequence[float]) -> tuple[float, ...]:
        """Replaces each date by an earlier list's that differs only by rounding, as 0.3 does from 3*0.1."""
        merged = []
        for time in times:
            position = bisect.bisect_left(self._dates, time - SAME_DATE * self.horizon / 2)
            if self._dates[position] > time + SAME_DATE * self.horizon / 2:
                self._dates.insert(position, time)
            merged.append(self._dates[position])
        if len(self._dates) > limits.DATES_IN_ALL + 1:
            raise ConfigError(f"the outputs are over the limit of {limits.DATES_IN_ALL:,} dates in all")
        return tuple(merged)


def _first_use(functional: Expr) -> float:
    """Returns the first time at which a functional looks at its argument."""
    return float(functional.args[1].times[0]) if len(functional.args) == 2 else 0.0


def _known_from(functional: Expr) -> float:
    """Returns the time from which a functional has a value. Before its dates an average's sum so far is 0."""
    return 0.0 if isinstance(functional, fn.average) else _first_use(functional)


@functools.lru_cache(maxsize=1 << 14)
def _outermost_functionals(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, fn.PathFunctional):
        return (expr,)
    inside = (_outermost_functionals(arg) for arg in expr.args if has_functional(arg))
    return tuple(dict.fromkeys(functional for found in inside for functional in found))


def _shown(functional: Expr) -> str:
    return show(functional)[:80] if extent(functional)[0] < 100 else "a function of the path"


def _innermost_functional(*exprs: Expr) -> Expr | None:
    return next(
        (node for node in nodes(*filter(has_functional, exprs)) if isinstance(node, fn.PathFunctional)), None
    )


def refuse_functionals(exprs: Iterable[Expr]) -> None:
    if found := _innermost_functional(*exprs):
        if isinstance(found, fn.at_date):
            cause = f"{_shown(found)} is a value at a date, which only outputs and events can use"
            fix = "If it is a product, put * before the bracket."
            if _first_use(found) == 0:
                fix = "Name the initial value under `parameters`, and use that name here and in sde.initial."
            raise ConfigError(cause, fix)
        raise ConfigError(
            f"{type(found).__name__} can only be used in the payoff and statistics, and in events"
        )


def as_seen_by(model: Model, expr: Expr) -> Expr:
    """Returns further text of the user's in the model's terms: states floored, functionals as path state."""
    floors = model.floors
    expr = substitute(expr, floors | {floored: floored for floored in floors.values()})
    carried = {each.written: each.symbol for each in model.path_states}
    while found := _innermost_functional(expr):
        if found not in carried:
            raise ConfigError(
                f"{_shown(found)} is not carried", "Only the outputs' own path functionals are."
            )
        expr = substitute(expr, {found: carried[found]})
    return expr
